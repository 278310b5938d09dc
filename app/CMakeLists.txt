shflbw_add_folder(app EXCEPT "^main\\.cpp$" USES prune models data
                  VENDORS vendor::yaml vendor::cli11 nlohmann_json::nlohmann_json)
