# scripts/check-kernels.sh builds these for each architecture. Here they are only compiled, to keep
# them current.
add_library(emulation_check OBJECT kernel_hashes.cpp without_onednn.cpp)
shflbw_configure(emulation_check)
set_target_properties(emulation_check PROPERTIES UNITY_BUILD OFF)
target_compile_options(emulation_check PRIVATE -O0)
target_include_directories(emulation_check PRIVATE ..)
target_link_libraries(emulation_check PRIVATE shflbw::core)
