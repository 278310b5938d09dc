set(SHFLBW_INCLUDE_DIR ${PROJECT_BINARY_DIR}/include)
file(MAKE_DIRECTORY ${SHFLBW_INCLUDE_DIR}/shflbw)

# The language level, warnings and floating-point rules that every target shares.
function(shflbw_configure target)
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
  target_link_libraries(${target} PRIVATE fmt::fmt OpenMP::OpenMP_CXX)
  # The sources take fmt::format from fmt/core.h, which in fmt 12.2 declares it only on request.
  if(fmt_VERSION VERSION_GREATER_EQUAL 12)
    target_compile_definitions(${target} PRIVATE FMT_DEPRECATED_HEAVY_CORE)
  endif()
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

# Builds the current folder as the library shflbw::NAME, its headers reachable as <shflbw/NAME/...>.
# USES lists our own folders, VENDORS the libraries that stay out of the public headers, and
# EXCEPT is a regular expression for sources to leave out.
function(shflbw_add_folder name)
  cmake_parse_arguments(ARG "" "EXCEPT" "USES;VENDORS" ${ARGN})
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${SHFLBW_INCLUDE_DIR}/shflbw/${name} SYMBOLIC)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *.cpp)
  if(ARG_EXCEPT)
    list(FILTER sources EXCLUDE REGEX ${ARG_EXCEPT})
  endif()
  # A subfolder with a CMakeLists.txt is a target of its own.
  file(GLOB own_targets RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} */CMakeLists.txt)
  foreach(list_file IN LISTS own_targets)
    cmake_path(GET list_file PARENT_PATH subfolder)
    list(FILTER sources EXCLUDE REGEX "^${subfolder}/")
  endforeach()
  add_library(shflbw_${name} STATIC ${sources})
  add_library(shflbw::${name} ALIAS shflbw_${name})
  shflbw_configure(shflbw_${name})
  shflbw_group_by_folder(shflbw_${name} ${sources})
  target_include_directories(shflbw_${name} PUBLIC $<BUILD_INTERFACE:${SHFLBW_INCLUDE_DIR}>)
  list(TRANSFORM ARG_USES PREPEND shflbw::)
  target_link_libraries(shflbw_${name} PUBLIC ${ARG_USES} PRIVATE ${ARG_VENDORS})
endfunction()
