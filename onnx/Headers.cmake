# Defines vendor::onnxruntime_headers. Only the header of the C API is used, and nothing is linked. Where
# the system has none of 1.17 or later, it is taken from a pinned package.

include(${CMAKE_CURRENT_LIST_DIR}/../kernels/cmake/Download.cmake)

set(SHFLBW_ONNXRUNTIME_ARCHIVE
    https://conda.anaconda.org/conda-forge/linux-64/onnxruntime-cpp-1.20.1-h641f3bf_0_cpu.conda
    CACHE STRING "The URL or the absolute path of conda-forge's onnxruntime-cpp 1.20.1")

function(shflbw_fetch_onnxruntime_headers folder)
  set(partial ${folder}.partial)
  shflbw_unpack_pinned(NAME "ONNX Runtime's header" SOURCE ${SHFLBW_ONNXRUNTIME_ARCHIVE}
    SHA256 7f922be30f5aa09c14ca836f69dc31114d20fbcc44271eb7b4ee4a73c3693541 FOLDER ${partial}
    ADVICE "Give the folder of onnxruntime_c_api.h with -Donnxruntime_INCLUDE_DIR=FOLDER, or build \
shflbw without its operators: -DSHFLBW_ONNX=OFF for CMake, or SHFLBW_ONNX=OFF in the environment for pip.")
  set(headers include/onnxruntime/core/session)
  file(GLOB files ${partial}/pkg-*.tar.zst)
  file(ARCHIVE_EXTRACT INPUT ${files} DESTINATION ${partial} PATTERNS ${headers})
  file(COPY ${partial}/${headers}/ DESTINATION ${folder})
  file(REMOVE_RECURSE ${partial})
endfunction()

find_path(onnxruntime_INCLUDE_DIR onnxruntime_c_api.h PATH_SUFFIXES onnxruntime onnxruntime/core/session)
set(onnxruntime_headers ${onnxruntime_INCLUDE_DIR})
set(api_version "")
if(onnxruntime_headers)
  file(STRINGS ${onnxruntime_headers}/onnxruntime_c_api.h api_version REGEX "^#define ORT_API_VERSION")
endif()
if(NOT api_version MATCHES "([0-9]+)" OR CMAKE_MATCH_1 LESS 17)
  set(onnxruntime_headers ${CMAKE_CURRENT_BINARY_DIR}/onnxruntime)
  if(NOT EXISTS ${onnxruntime_headers}/onnxruntime_c_api.h)
    message(NOTICE "This system has no header of ONNX Runtime, so ${SHFLBW_ONNXRUNTIME_ARCHIVE} is fetched.")
    shflbw_fetch_onnxruntime_headers(${onnxruntime_headers})
  endif()
endif()
add_library(vendor::onnxruntime_headers INTERFACE IMPORTED GLOBAL)
target_include_directories(vendor::onnxruntime_headers INTERFACE ${onnxruntime_headers})
