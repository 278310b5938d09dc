# What the libraries link to. This file is installed too, for find_package(shflbw). With
# SHFLBW_ENGINE_ONLY it looks only for what shflbw::engine needs. Include Versions.cmake first.

find_package(OpenMP REQUIRED COMPONENTS CXX)
find_package(Threads REQUIRED)
find_package(ZLIB REQUIRED)
find_package(fmt REQUIRED)
shflbw_check_version(fmt "${fmt_VERSION}" OLDEST 8 UNTRIED 13
                     ADVICE "Install a later one, and give its prefix with -Dfmt_ROOT=FOLDER.")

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
shflbw_version_in_headers(onednn_version DNNL_VERSION_ ${onednn_INCLUDE_DIR}/oneapi/dnnl/dnnl_version.h)
shflbw_check_version(oneDNN ${onednn_version} OLDEST 2.5 UNTRIED 4 ADVICE
  "Install a later one, and configure a new build folder with -DCMAKE_PREFIX_PATH=FOLDER.")

if(SHFLBW_ENGINE_ONLY)
  return()
endif()
shflbw_find_vendor(yaml HEADER yaml-cpp/yaml.h LIBRARIES yaml-cpp PACKAGE libyaml-cpp-dev)
shflbw_find_vendor(utf8proc HEADER utf8proc.h LIBRARIES utf8proc PACKAGE libutf8proc-dev)
shflbw_find_vendor(sentencepiece HEADER sentencepiece_processor.h
                   LIBRARIES sentencepiece sentencepiece_train PACKAGE libsentencepiece-dev)
shflbw_find_vendor(opencv HEADER opencv2/imgcodecs.hpp
                   LIBRARIES opencv_imgcodecs opencv_core PACKAGE libopencv-imgcodecs-dev)
