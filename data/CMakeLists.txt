shflbw_add_folder(data USES core
                  VENDORS vendor::opencv vendor::sentencepiece vendor::utf8proc ZLIB::ZLIB
                          nlohmann_json::nlohmann_json Threads::Threads)
set_source_files_properties(metrics/text_score.cpp PROPERTIES
                            COMPILE_DEFINITIONS SHFLBW_VERSION="${PROJECT_VERSION}")
