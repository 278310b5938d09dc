# See cmake/Cuda.cmake.
set(core_except ${SHFLBW_CUDA_SOURCES})
if(SHFLBW_WITH_CUDA)
  string(APPEND core_except "|${SHFLBW_DEVICE_SOURCES}")
endif()

shflbw_add_folder(core EXCEPT ${core_except} USES kernels
                  VENDORS vendor::onednn vendor::highway Eigen3::Eigen ZLIB::ZLIB
                          nlohmann_json::nlohmann_json)
# Highway includes the first again for each instruction set, and a CUDA build replaces the last.
set_source_files_properties(cpu/decoding/decoding.cpp device.cpp
                            PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

if(SHFLBW_WITH_CUDA)
  target_sources(shflbw_core PRIVATE $<TARGET_OBJECTS:shflbw_cuda_objects>)
  target_link_libraries(shflbw_core PRIVATE ${SHFLBW_CUDA_LIBRARIES})
endif()
