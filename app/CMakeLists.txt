shflbw_add_folder(app EXCEPT "^main\\.cpp$" USES prune models data
                  VENDORS vendor::yaml vendor::cli11 nlohmann_json::nlohmann_json shflbw_collectives)
# Parsing arguments needs no speed, and CLI11 is slow to optimise.
set_source_files_properties(cli/command_line.cpp PROPERTIES COMPILE_OPTIONS -O0
                            COMPILE_DEFINITIONS SHFLBW_VERSION="${PROJECT_VERSION}")
# The self-test's cases are tiny, and take longer to optimise fully than to run.
set_source_files_properties(selftest/models.cpp selftest/ops.cpp selftest/products.cpp
                            selftest/selftest.cpp PROPERTIES COMPILE_OPTIONS -O1)

add_executable(shflbw main.cpp)
shflbw_configure(shflbw)
target_link_libraries(shflbw PRIVATE shflbw::app)
set_target_properties(shflbw PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
