#pragma once

// ResNets as timm and transformers keep them on a model hub.

#include <filesystem>

#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// A whole model: weights under our names, preprocessing, class names and the way back.
WeightFile read_resnet_folder(const std::filesystem::path& folder);

/// Whether `config` is one that timm wrote, of any architecture.
bool is_timm_config(const JsonValue& config);

bool came_from_resnet_folder(const WeightFile& model);

/// A folder for the library that it came from: dense weights, and its settings with the model's
/// present classes and preprocessing. Returns notes on what the settings cannot express.
std::vector<std::string> write_resnet_folder(const std::filesystem::path& folder,
                                             const WeightFile& model, const WriteOptions& options);

}  // namespace shflbw
