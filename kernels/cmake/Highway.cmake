# Defines vendor::highway. Only Highway's headers are used, so where the system has none, or old
# ones as Ubuntu 22.04 does, a pinned release is fetched and nothing of it is built or installed.

include_guard(GLOBAL)
include(${CMAKE_CURRENT_LIST_DIR}/Download.cmake)
include(${CMAKE_CURRENT_LIST_DIR}/Versions.cmake)

set(SHFLBW_HIGHWAY_ARCHIVE https://github.com/google/highway/archive/refs/tags/1.2.0.tar.gz
    CACHE STRING "The URL or the absolute path of Highway 1.2.0's source archive")
set(highway_sha256 7e0be78b8318e8bdbf6fa545d2ecb4c90f947df03f7aadc42c1967f019e63343)

function(shflbw_fetch_highway folder)
  shflbw_unpack_pinned(NAME Highway SOURCE ${SHFLBW_HIGHWAY_ARCHIVE} SHA256 ${highway_sha256}
    FOLDER ${folder}.partial
    ADVICE "Give a copy of Highway 1.2.0's source archive with -DSHFLBW_HIGHWAY_ARCHIVE=/PATH/TO/FILE.")
  file(RENAME ${folder}.partial/highway-1.2.0 ${folder})
  file(REMOVE_RECURSE ${folder}.partial)
endfunction()

find_path(highway_INCLUDE_DIR hwy/highway.h)
set(highway_headers ${highway_INCLUDE_DIR})
shflbw_version_in_headers(highway_version HWY_ ${highway_headers}/hwy/highway.h ${highway_headers}/hwy/base.h)
if(highway_version VERSION_LESS 1.0)
  set(highway_headers ${PROJECT_BINARY_DIR}/highway-1.2.0)
  if(NOT EXISTS ${highway_headers})
    message(NOTICE "This system has no Highway 1.0 or later, so ${SHFLBW_HIGHWAY_ARCHIVE} is fetched.")
    shflbw_fetch_highway(${highway_headers})
  endif()
else()
  shflbw_check_version(Highway ${highway_version} OLDEST 1.0 UNTRIED 1.3)
endif()
add_library(vendor::highway INTERFACE IMPORTED GLOBAL)
target_include_directories(vendor::highway INTERFACE ${highway_headers})
