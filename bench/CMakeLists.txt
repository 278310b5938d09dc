# Built on request only, as in: cmake --build build --target search_bench
add_executable(search_bench search_bench.cpp)
shflbw_configure(search_bench)
target_link_libraries(search_bench PRIVATE shflbw::prune)

foreach(program int8_peers model_worker shared_core training_peers)
  add_executable(${program} ${program}.cpp)
  shflbw_configure(${program})
  target_link_libraries(${program} PRIVATE shflbw::train)
endforeach()
target_link_libraries(int8_peers PRIVATE vendor::onednn)

# The OpenMP build of OpenBLAS shares our threads. The pthread build's would spin beside them.
find_library(OPENBLAS_OPENMP_LIBRARY openblas-openmp/libopenblas.so)
find_path(OPENBLAS_OPENMP_INCLUDE_DIR openblas-openmp/cblas.h)
if(OPENBLAS_OPENMP_LIBRARY AND OPENBLAS_OPENMP_INCLUDE_DIR)
  add_executable(layer_peers layer_peers.cpp)
  shflbw_configure(layer_peers)
  target_include_directories(layer_peers SYSTEM PRIVATE ${OPENBLAS_OPENMP_INCLUDE_DIR})
  # Eigen chooses its instructions when it is compiled.
  target_compile_options(layer_peers PRIVATE -march=native)
  target_link_libraries(layer_peers PRIVATE shflbw::train Eigen3::Eigen ${OPENBLAS_OPENMP_LIBRARY})
endif()
