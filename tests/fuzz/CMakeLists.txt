# scripts/fuzz.sh builds and runs these with Clang. Here they are only compiled, to keep them current.
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(fuzzers OBJECT ${sources})
shflbw_configure(fuzzers)
set_target_properties(fuzzers PROPERTIES UNITY_BUILD OFF)
target_compile_options(fuzzers PRIVATE -O0)
target_link_libraries(fuzzers PRIVATE shflbw::train)
