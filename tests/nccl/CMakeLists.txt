# The whole program, with host tensors taking the path through NCCL. Its calls compile against
# NVIDIA's header and land in stand_in.cpp.
set(transports ${PROJECT_SOURCE_DIR}/core/transports)
add_executable(shflbw_nccl_stand_in stand_in.cpp ${PROJECT_SOURCE_DIR}/app/main.cpp
               ${transports}/job.cpp ${transports}/nccl_ranks.cpp)
shflbw_configure(shflbw_nccl_stand_in)
set_target_properties(shflbw_nccl_stand_in PROPERTIES UNITY_BUILD OFF)
target_compile_options(shflbw_nccl_stand_in PRIVATE -O0)
target_compile_definitions(shflbw_nccl_stand_in PRIVATE SHFLBW_WITH_CUDA SHFLBW_NCCL_DEVICE=kCpu)
target_link_libraries(shflbw_nccl_stand_in PRIVATE shflbw::app vendor::mpi vendor::nccl_headers)
