# The tests of the CUDA back end. Each links the ordinary libraries behind one more set of objects for
# the sources that depend on the device: nvcc's, or the emulator's. See cmake/Cuda.cmake.

if(NOT SHFLBW_CUDA_TESTS OR NOT SHFLBW_CUDA_FOUND)
  set(reason "they need -DSHFLBW_CUDA_TESTS=ON, the CUDA Toolkit and cuDNN, but no GPU")
  add_test(NAME Cuda.AllTests COMMAND ${CMAKE_COMMAND} -E echo "Skipped: ${reason}")
  set_tests_properties(Cuda.AllTests PROPERTIES SKIP_REGULAR_EXPRESSION Skipped)
  return()
endif()

# The program as SHFLBW_CUDA=ON builds it.
add_executable(shflbw_cuda ${PROJECT_SOURCE_DIR}/app/main.cpp)
shflbw_configure(shflbw_cuda)
target_link_libraries(shflbw_cuda PRIVATE shflbw_cuda_objects shflbw::app ${SHFLBW_CUDA_LIBRARIES})
foreach(case WithoutGpu OnGpu)
  add_test(NAME CudaProgram.${case}
           COMMAND ${CMAKE_CURRENT_LIST_DIR}/program_test.sh $<TARGET_FILE:shflbw_cuda> ${case})
  set_tests_properties(CudaProgram.${case} PROPERTIES SKIP_RETURN_CODE 77)
endforeach()

add_subdirectory(cuda/emulator)
shflbw_add_tests(cuda cuda_emulated shflbw::app nlohmann_json::nlohmann_json)
target_sources(cuda_test PRIVATE app/program.cpp app/tiny_runs.cpp)
# The program on the emulated GPU.
add_executable(shflbw_emulated ${PROJECT_SOURCE_DIR}/app/main.cpp)
shflbw_configure(shflbw_emulated)
target_link_libraries(shflbw_emulated PRIVATE cuda_emulated shflbw::app)
# The kernels' own check, on the emulated GPU.
file(GLOB gpu_check_sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/kernels/gpu_check/*.cpp)
add_executable(gpu_check_emulated ${gpu_check_sources})
shflbw_configure(gpu_check_emulated)
target_link_libraries(gpu_check_emulated PRIVATE cuda_emulated shflbw::core)
add_test(NAME CudaKernels.CheckOnTheEmulator COMMAND gpu_check_emulated --small)
add_test(NAME CudaKernels.BuildAlone
         COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/scripts/kernels_test.sh gpu ${CUDAToolkit_BIN_DIR})
if(SHFLBW_WITH_CUDA)
  # The transports then bring in the real runtime as well. The stand-ins come first, and win.
  target_link_options(cuda_test PRIVATE LINKER:--allow-multiple-definition)
  target_link_options(shflbw_emulated PRIVATE LINKER:--allow-multiple-definition)
  target_link_options(gpu_check_emulated PRIVATE LINKER:--allow-multiple-definition)
endif()

function(shflbw_add_python_test name script)
  add_test(NAME ${name} COMMAND ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/with_numpy.sh
                                ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/${script} ${ARGN})
  set_tests_properties(${name} PROPERTIES SKIP_RETURN_CODE 77)
endfunction()
shflbw_add_python_test(CudaPtx.MatchesAPlainProduct ptx/check_results.py --nvcc ${CMAKE_CUDA_COMPILER})
shflbw_add_python_test(CudaSass.MainLoopIsLean ptx/count_instructions.py --nvcc ${CMAKE_CUDA_COMPILER})
shflbw_add_python_test(CudaReport.OnTheEmulator report_test.py $<TARGET_FILE:shflbw_emulated>)
