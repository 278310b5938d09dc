find_package(GTest REQUIRED)
shflbw_find_vendor(rapidcheck HEADER rapidcheck.h LIBRARIES rapidcheck PACKAGE librapidcheck-dev)
include(GoogleTest)

file(GLOB support_sources CONFIGURE_DEPENDS support/*.cpp)
add_library(test_support STATIC ${support_sources})
shflbw_configure(test_support)
target_include_directories(test_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(test_support PUBLIC shflbw::core GTest::gmock GTest::gtest vendor::rapidcheck)

# One program a folder: tests/core/io becomes core_io_test. Tests run from the repository's root,
# and see no GPU: they expect the CPU's exact results from the device auto.
function(shflbw_add_tests folder)
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  string(REPLACE "/" "_" target ${folder}_test)
  add_executable(${target} ${sources})
  shflbw_configure(${target})
  # Test bodies take longer to optimise than to run.
  target_compile_options(${target} PRIVATE -O0)
  target_link_libraries(${target} PRIVATE ${ARGN} test_support GTest::gtest_main)
  gtest_discover_tests(${target} WORKING_DIRECTORY ${PROJECT_SOURCE_DIR} DISCOVERY_MODE PRE_TEST
                       DISCOVERY_TIMEOUT 60 PROPERTIES ENVIRONMENT CUDA_VISIBLE_DEVICES=-1)
endfunction()

shflbw_add_tests(core)
shflbw_add_tests(core/io nlohmann_json::nlohmann_json)
shflbw_add_tests(core/ops)
shflbw_add_tests(core/sparse)
shflbw_add_tests(layers shflbw::layers)
shflbw_add_tests(optim shflbw::optim)
shflbw_add_tests(prune shflbw::prune)
shflbw_add_tests(models shflbw::models)
shflbw_add_tests(data/images shflbw::data vendor::opencv ZLIB::ZLIB)
shflbw_add_tests(data/text shflbw::data ZLIB::ZLIB)
shflbw_add_tests(data/metrics shflbw::data)
shflbw_add_tests(app/config shflbw::app nlohmann_json::nlohmann_json)
shflbw_add_tests(app shflbw::app nlohmann_json::nlohmann_json)
add_dependencies(app_test shflbw)
set_source_files_properties(app/program.cpp PROPERTIES
                            COMPILE_DEFINITIONS SHFLBW_PROGRAM="$<TARGET_FILE:shflbw>")
add_test(NAME FetchData.ChecksLocalArchives COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/scripts/fetch_data_test.sh)
add_subdirectory(fuzz)
include(cuda/Tests.cmake)
