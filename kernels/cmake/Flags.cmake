include_guard()

option(SHFLBW_WERROR "Treat compiler warnings as errors" OFF)

# The language level, warnings and floating-point rules that every target shares.
function(shflbw_set_flags target)
  target_compile_features(${target} PUBLIC cxx_std_20)
  # Without errno and traps, loops with sqrt or a comparison vectorise. NaN and infinity stay exact.
  target_compile_options(${target} PRIVATE
    $<$<COMPILE_LANGUAGE:CXX>:-Wall -Wextra -Wshadow -Wno-missing-field-initializers
                              -fno-math-errno -fno-trapping-math -ffp-contract=fast>
    # A project that fetches this one may have chosen no build type.
    $<$<CONFIG:>:-O3>
    $<$<AND:$<COMPILE_LANGUAGE:CXX>,$<BOOL:${SHFLBW_WERROR}>>:-Werror>
    # GCC 12 reports overlaps that cannot happen inside std::string's operator+.
    $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-restrict>
    # Clang warns of each `omp simd` loop that it leaves scalar, and of a deprecated call inside
    # libstdc++ 12's stable_sort.
    $<$<COMPILE_LANG_AND_ID:CXX,Clang>:-Wno-pass-failed -Wno-deprecated-declarations>)
endfunction()

# Under CMAKE_UNITY_BUILD, compiles the sources of each subfolder as one file, which halves the time
# of a first build. Names in anonymous namespaces must therefore be unique within a subfolder.
function(shflbw_group_by_folder target)
  set_target_properties(${target} PROPERTIES UNITY_BUILD_MODE GROUP)
  foreach(source IN LISTS ARGN)
    cmake_path(GET source PARENT_PATH subfolder)
    string(MAKE_C_IDENTIFIER "in/${subfolder}" group)
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
  endforeach()
endfunction()

# The same for CUDA sources. Their host code includes the ops' CPU loops. CMake 3.25 does not know
# that nvcc takes C++20.
function(shflbw_set_cuda_flags target)
  set_target_properties(${target} PROPERTIES UNITY_BUILD OFF)
  target_compile_options(${target} PRIVATE
    $<$<COMPILE_LANGUAGE:CUDA>:-std=c++20 --expt-relaxed-constexpr
      -Xcompiler=-fno-math-errno,-fno-trapping-math,-ffp-contract=fast>
    $<$<AND:$<COMPILE_LANGUAGE:CUDA>,$<BOOL:${SHFLBW_WERROR}>>:-Werror=all-warnings>)
  # With SHFLBW_WERROR, a sparse kernel that spills a register or uses local memory fails the build.
  cmake_path(GET CMAKE_CURRENT_FUNCTION_LIST_DIR PARENT_PATH kernels)
  set_source_files_properties(${kernels}/cuda/product.cu PROPERTIES
    COMPILE_OPTIONS -Xptxas=--warn-on-spills,--warn-on-local-memory-usage)
endfunction()

# After find_package(CUDAToolkit).
macro(shflbw_enable_cuda)
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    # Code for sm_80 also runs on sm_86 and sm_89. Later GPUs compile the PTX of sm_90 when it loads.
    set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 90)
    if(CUDAToolkit_VERSION VERSION_LESS 13)
      list(PREPEND CMAKE_CUDA_ARCHITECTURES 70-real)
    endif()
  endif()
  if(NOT CMAKE_CUDA_COMPILER)
    set(CMAKE_CUDA_COMPILER ${CUDAToolkit_NVCC_EXECUTABLE})
  endif()
  if(NOT DEFINED CMAKE_CUDA_COMPILER_LAUNCHER)
    set(CMAKE_CUDA_COMPILER_LAUNCHER ${CMAKE_CXX_COMPILER_LAUNCHER})
  endif()
  enable_language(CUDA)
endmacro()
