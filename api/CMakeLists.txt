# The two libraries that other projects link. Each is one archive, which needs no other of ours.
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${SHFLBW_INCLUDE_DIR}/shflbw/api SYMBOLIC)

# In a wheel they are shared, so that the program and both extensions use one copy of the engine.
set(linkage STATIC)
set(engine_part SOURCES weights.cpp FOLDERS ${SHFLBW_ENGINE_FOLDERS})
if(SKBUILD)
  set(linkage SHARED)
  set(engine_part VENDORS shflbw::engine)
endif()

# Defines shflbw::NAME as the target TARGET, from SOURCES and the objects of FOLDERS. It links
# VENDORS, which cmake/Libraries.cmake finds both here and for find_package(shflbw).
function(shflbw_add_archive name)
  cmake_parse_arguments(ARG "" "TARGET;FILE" "SOURCES;FOLDERS;VENDORS" ${ARGN})
  add_library(${ARG_TARGET} ${linkage} ${ARG_SOURCES})
  add_library(shflbw::${name} ALIAS ${ARG_TARGET})
  set_target_properties(${ARG_TARGET} PROPERTIES OUTPUT_NAME ${ARG_FILE} EXPORT_NAME ${name} UNITY_BUILD OFF)
  shflbw_configure(${ARG_TARGET})
  target_include_directories(${ARG_TARGET} PUBLIC $<BUILD_INTERFACE:${SHFLBW_INCLUDE_DIR}>)
  foreach(folder IN LISTS ARG_FOLDERS)
    target_sources(${ARG_TARGET} PRIVATE $<TARGET_OBJECTS:shflbw_${folder}>)
  endforeach()
  target_link_libraries(${ARG_TARGET} PRIVATE ${ARG_VENDORS} vendor::onednn ZLIB::ZLIB Threads::Threads)
  if(SHFLBW_WITH_CUDA)
    target_sources(${ARG_TARGET} PRIVATE $<TARGET_OBJECTS:shflbw_cuda_objects>)
    target_link_libraries(${ARG_TARGET} PRIVATE ${SHFLBW_CUDA_LIBRARIES})
  endif()
endfunction()

shflbw_add_archive(engine TARGET shflbw_engine FILE shflbw_engine SOURCES weights.cpp
                   FOLDERS ${SHFLBW_ENGINE_FOLDERS})
if(NOT SHFLBW_ENGINE_ONLY)
  shflbw_add_archive(shflbw TARGET shflbw_library FILE shflbw ${engine_part}
                     SOURCES model_file.cpp run.cpp FOLDERS ${SHFLBW_TASK_FOLDERS}
                     VENDORS vendor::opencv vendor::sentencepiece vendor::utf8proc vendor::yaml)
endif()
