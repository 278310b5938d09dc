include(${PROJECT_SOURCE_DIR}/kernels/cmake/Flags.cmake)

set(SHFLBW_INCLUDE_DIR ${PROJECT_BINARY_DIR}/include)
file(MAKE_DIRECTORY ${SHFLBW_INCLUDE_DIR}/shflbw)

# The flags of every target, and the libraries that all but the kernels use.
function(shflbw_configure target)
  shflbw_set_flags(${target})
  target_link_libraries(${target} PRIVATE fmt::fmt OpenMP::OpenMP_CXX)
  # The sources take fmt::format from fmt/core.h, which in fmt 12.2 declares it only on request.
  if(fmt_VERSION VERSION_GREATER_EQUAL 12)
    target_compile_definitions(${target} PRIVATE FMT_DEPRECATED_HEAVY_CORE)
  endif()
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
