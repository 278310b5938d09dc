# Finds CUDA and builds the sources that depend on it. It sets:
#   SHFLBW_WITH_CUDA   the product gets the CUDA back end
#   SHFLBW_CUDA_FOUND  the object library shflbw_cuda_objects exists, for the product or for tests

set(SHFLBW_CUDA AUTO CACHE STRING "The CUDA back end: ON, OFF, or AUTO (if there is a toolkit and a GPU)")
set_property(CACHE SHFLBW_CUDA PROPERTY STRINGS AUTO ON OFF)
option(SHFLBW_CUDA_TESTS "With the tests, compile the CUDA back end and run it on an emulator" OFF)

string(TOUPPER "${SHFLBW_CUDA}" cuda_choice)
if(NOT cuda_choice MATCHES "^(AUTO|ON|OFF)$")
  message(FATAL_ERROR "SHFLBW_CUDA must be AUTO, ON or OFF, not '${SHFLBW_CUDA}'")
endif()
set(cuda_wanted OFF)
# The second device file is that of WSL, where nvidia-smi tells NVIDIA's GPUs from others.
if(cuda_choice STREQUAL "ON" OR (cuda_choice STREQUAL "AUTO" AND
   (EXISTS /dev/nvidiactl OR (EXISTS /dev/dxg AND EXISTS /usr/lib/wsl/lib/nvidia-smi))))
  set(cuda_wanted ON)
endif()

# Sources under core/ that are compiled in another way with CUDA, and those that only it needs. As
# objects on a link line they take the place of the CPU-only ones in libshflbw_core.a, which lets
# the tests link one build of everything else against the real back end and the emulated one.
set(SHFLBW_DEVICE_SOURCES "^(ops/.*|device\\.cpp)$")
set(SHFLBW_CUDA_SOURCES "(^|/)cuda/")

# Lists both kinds, and kernels/cuda, in `result`. The ops become one file with the given extension:
# most of nvcc's time goes to the standard headers, once for each architecture.
function(shflbw_list_cuda_sources result extension)
  set(core ${PROJECT_SOURCE_DIR}/core)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS RELATIVE ${core} ${core}/*.cpp ${core}/*.cu)
  list(FILTER sources INCLUDE REGEX "${SHFLBW_DEVICE_SOURCES}|${SHFLBW_CUDA_SOURCES}")
  set(ops ${sources})
  list(FILTER ops INCLUDE REGEX "^ops/")
  list(FILTER sources EXCLUDE REGEX "^ops/")
  list(TRANSFORM ops REPLACE "(.+)" "#include <shflbw/core/\\1>\n")
  list(JOIN ops "" includes)
  file(CONFIGURE OUTPUT ${CMAKE_CURRENT_BINARY_DIR}/ops.${extension} CONTENT "${includes}")
  list(TRANSFORM sources PREPEND ${core}/)
  file(GLOB kernels CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/kernels/cuda/*.cpp
       ${PROJECT_SOURCE_DIR}/kernels/cuda/*.cu)
  set(${result} ${CMAKE_CURRENT_BINARY_DIR}/ops.${extension} ${sources} ${kernels} PARENT_SCOPE)
endfunction()

set(SHFLBW_WITH_CUDA OFF)
set(SHFLBW_CUDA_FOUND OFF)
if(NOT cuda_wanted AND NOT (SHFLBW_TESTS AND SHFLBW_CUDA_TESTS))
  return()
endif()

find_package(CUDAToolkit 12.0 QUIET)
find_path(cudnn_INCLUDE_DIR cudnn.h HINTS ${CUDNN_ROOT} ENV CUDNN_ROOT ${CUDAToolkit_INCLUDE_DIRS}
          PATH_SUFFIXES include)
find_library(cudnn_LIBRARY NAMES cudnn libcudnn.so.9 NAMES_PER_DIR
             HINTS ${CUDNN_ROOT} ENV CUDNN_ROOT ${CUDAToolkit_LIBRARY_DIR}
             PATH_SUFFIXES lib lib64)
if(NOT CUDAToolkit_FOUND OR NOT TARGET CUDA::cublas)
  set(cuda_missing "no CUDA Toolkit 12 or later with cuBLAS was found; put nvcc on the PATH or set CUDAToolkit_ROOT")
elseif(NOT cudnn_INCLUDE_DIR OR NOT cudnn_LIBRARY)
  set(cuda_missing "cuDNN was not found; install cuDNN 9 or set CUDNN_ROOT")
endif()
if(cuda_missing)
  if(cuda_choice STREQUAL "ON")
    message(FATAL_ERROR "SHFLBW_CUDA is ON, but ${cuda_missing}.")
  elseif(cuda_wanted)
    message(WARNING "This machine has a GPU, but ${cuda_missing}. Building for the CPU only.")
  endif()
  return()
endif()
set(SHFLBW_CUDA_FOUND ON)
set(SHFLBW_WITH_CUDA ${cuda_wanted})

shflbw_enable_cuda()

add_library(vendor::cuda_headers INTERFACE IMPORTED GLOBAL)
target_include_directories(vendor::cuda_headers INTERFACE ${CUDAToolkit_INCLUDE_DIRS} ${cudnn_INCLUDE_DIR})
# Whatever links shflbw_cuda_objects needs these.
set(SHFLBW_CUDA_LIBRARIES CUDA::cudart_static CUDA::cublas CUDA::cublasLt ${cudnn_LIBRARY})

shflbw_list_cuda_sources(cuda_sources cu)
add_library(shflbw_cuda_objects OBJECT ${cuda_sources})
shflbw_configure(shflbw_cuda_objects)
shflbw_set_cuda_flags(shflbw_cuda_objects)
target_include_directories(shflbw_cuda_objects PRIVATE ${SHFLBW_INCLUDE_DIR})
# fmt 9 turns constexpr off for nvcc, and then fails in C++20.
target_compile_definitions(shflbw_cuda_objects PRIVATE SHFLBW_WITH_CUDA
                           $<$<COMPILE_LANGUAGE:CUDA>:FMT_USE_CONSTEXPR=1>)
target_link_libraries(shflbw_cuda_objects PRIVATE vendor::cuda_headers)
target_compile_options(shflbw_cuda_objects PRIVATE $<$<COMPILE_LANGUAGE:CUDA>:-Xcompiler=-fopenmp>)
