# scripts/fuzz.sh builds and runs these with Clang. Here they are only compiled, to keep them current.
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(fuzzers OBJECT ${sources})
shflbw_configure(fuzzers)
target_link_libraries(fuzzers PRIVATE shflbw::app)
