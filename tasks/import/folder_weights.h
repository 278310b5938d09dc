#pragma once

// The weights in a folder that save_pretrained wrote, in one file or in shards.

#include <filesystem>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// The folder's model.safetensors or pytorch_model.bin, or the .index.json of either. Throws an
/// InputError if there is none.
std::filesystem::path find_folder_weights(const std::filesystem::path& folder);

/// The tensors of that file, or of all shards that the index names, under the names they have
/// there.
WeightFile read_folder_weights(const std::filesystem::path& folder);

}  // namespace shflbw
