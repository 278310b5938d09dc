#pragma once

// Marian translation models as the transformers library saves them, such as opus-mt.

#include <filesystem>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// A whole model: weights under our names, the config, the tokenizer and the way back.
WeightFile read_marian_folder(const std::filesystem::path& folder);

bool came_from_marian(const WeightFile& model);

/// A folder for from_pretrained: dense weights, and the other files with the model's present
/// settings. Returns notes on what they cannot express.
std::vector<std::string> write_marian_folder(const std::filesystem::path& folder,
                                             const WeightFile& model, const WriteOptions& options);

}  // namespace shflbw
