shflbw_add_folder(app EXCEPT "^(main|brief_spinning)\\.cpp$" USES train VENDORS vendor::cli11 shflbw_transports)
# Parsing arguments and printing need no speed, and CLI11 is slow to optimise.
target_compile_options(shflbw_app PRIVATE -O0)
set_source_files_properties(cli/command_line.cpp PROPERTIES
                            COMPILE_DEFINITIONS SHFLBW_VERSION="${PROJECT_VERSION}")

add_executable(shflbw main.cpp brief_spinning.cpp)
shflbw_configure(shflbw)
target_link_libraries(shflbw PRIVATE shflbw::app)
if(SKBUILD)
  # They come before the folders' own archives on the link line, which then add nothing.
  target_link_libraries(shflbw PRIVATE shflbw::shflbw shflbw::engine)
  target_link_options(shflbw PRIVATE LINKER:--as-needed)
endif()
set_target_properties(shflbw PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR} UNITY_BUILD OFF)
