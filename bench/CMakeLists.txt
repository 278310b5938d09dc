# Built on request only: cmake --build build --target search_bench
add_executable(search_bench search_bench.cpp)
shflbw_configure(search_bench)
target_link_libraries(search_bench PRIVATE shflbw::prune)
