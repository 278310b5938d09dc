# The back end's own sources as C++, with the headers under include/ in front of the real ones, and
# stand-ins for NVIDIA's libraries. Nothing here is part of the product.
shflbw_find_vendor(fibers HEADER boost/context/fiber.hpp LIBRARIES boost_context
                   PACKAGE libboost-context-dev)

shflbw_list_cuda_sources(backend_sources cpp)
# Fully optimising 44 kernels would take longer than the tests run.
set_source_files_properties(${backend_sources} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS -O1)
file(GLOB emulator_sources CONFIGURE_DEPENDS *.cpp)

add_library(cuda_emulated OBJECT ${backend_sources} ${emulator_sources})
shflbw_configure(cuda_emulated)
target_include_directories(cuda_emulated PUBLIC include ${SHFLBW_INCLUDE_DIR})
target_compile_definitions(cuda_emulated PRIVATE SHFLBW_WITH_CUDA)
target_compile_options(cuda_emulated PUBLIC -Wno-unknown-pragmas)
target_link_libraries(cuda_emulated PUBLIC vendor::cuda_headers vendor::fibers)
