# What libshflbw.a links to. This file is installed too, for find_package(shflbw).

find_package(OpenMP REQUIRED COMPONENTS CXX)
find_package(Threads REQUIRED)
find_package(ZLIB REQUIRED)
find_package(fmt REQUIRED)

# Defines the target vendor::NAME from a header and libraries. It serves the packages whose CMake
# config is missing on Debian (OpenCV modules) or needs more than we use (oneDNN wants OpenCL).
function(shflbw_find_vendor name)
  if(TARGET vendor::${name})
    return()
  endif()
  cmake_parse_arguments(ARG "" "HEADER;PACKAGE" "LIBRARIES" ${ARGN})
  set_property(GLOBAL APPEND PROPERTY SHFLBW_VENDOR_PACKAGES ${ARG_PACKAGE})
  set(advice "${name} was not found. On Debian or Ubuntu: apt-get install ${ARG_PACKAGE}")
  find_path(${name}_INCLUDE_DIR ${ARG_HEADER} PATH_SUFFIXES opencv4)
  if(NOT ${name}_INCLUDE_DIR)
    message(FATAL_ERROR "${advice}")
  endif()
  add_library(vendor::${name} INTERFACE IMPORTED GLOBAL)
  target_include_directories(vendor::${name} INTERFACE ${${name}_INCLUDE_DIR})
  foreach(library IN LISTS ARG_LIBRARIES)
    find_library(${library}_LIBRARY ${library})
    if(NOT ${library}_LIBRARY)
      message(FATAL_ERROR "${advice}")
    endif()
    target_link_libraries(vendor::${name} INTERFACE ${${library}_LIBRARY})
  endforeach()
endfunction()

shflbw_find_vendor(onednn HEADER oneapi/dnnl/dnnl.hpp LIBRARIES dnnl PACKAGE libdnnl-dev)
shflbw_find_vendor(highway HEADER hwy/highway.h LIBRARIES hwy PACKAGE libhwy-dev)
shflbw_find_vendor(yaml HEADER yaml-cpp/yaml.h LIBRARIES yaml-cpp PACKAGE libyaml-cpp-dev)
shflbw_find_vendor(utf8proc HEADER utf8proc.h LIBRARIES utf8proc PACKAGE libutf8proc-dev)
shflbw_find_vendor(sentencepiece HEADER sentencepiece_processor.h
                   LIBRARIES sentencepiece sentencepiece_train PACKAGE libsentencepiece-dev)
shflbw_find_vendor(opencv HEADER opencv2/imgcodecs.hpp
                   LIBRARIES opencv_imgcodecs opencv_core PACKAGE libopencv-imgcodecs-dev)
