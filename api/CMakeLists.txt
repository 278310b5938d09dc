# shflbw::shflbw, which other projects link: one archive of the objects of every folder.
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${SHFLBW_INCLUDE_DIR}/shflbw/api SYMBOLIC)
add_library(shflbw_library STATIC model_file.cpp)
add_library(shflbw::shflbw ALIAS shflbw_library)
set_target_properties(shflbw_library PROPERTIES OUTPUT_NAME shflbw EXPORT_NAME shflbw)
shflbw_configure(shflbw_library)
target_include_directories(shflbw_library PUBLIC $<BUILD_INTERFACE:${SHFLBW_INCLUDE_DIR}>)

foreach(folder core layers optim prune models data app)
  target_sources(shflbw_library PRIVATE
    "$<FILTER:$<TARGET_OBJECTS:shflbw_${folder}>,EXCLUDE,/(command_line|commands/[a-z_]+)\\.cpp\\.o$>")
endforeach()
# cmake/Libraries.cmake finds these, here and for find_package(shflbw).
target_link_libraries(shflbw_library PRIVATE
  vendor::onednn vendor::highway vendor::opencv vendor::sentencepiece vendor::utf8proc vendor::yaml
  ZLIB::ZLIB Threads::Threads)

if(SHFLBW_WITH_CUDA)
  target_sources(shflbw_library PRIVATE $<TARGET_OBJECTS:shflbw_cuda_objects>)
  target_link_libraries(shflbw_library PRIVATE ${SHFLBW_CUDA_LIBRARIES})
endif()
