shflbw_add_folder(core VENDORS vendor::onednn vendor::highway Eigen3::Eigen ZLIB::ZLIB
                               nlohmann_json::nlohmann_json)
