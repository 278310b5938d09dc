#pragma once

// The weights of a Module in a file. A fault in the file is an InputError.

#include <filesystem>

#include <shflbw/core/error.h>
#include <shflbw/layers/module.h>

namespace shflbw {

/// Writes the tensors and masks as a safetensors file, pruned weights packed. The previous file
/// stays whole if that fails.
void save_weights(const Module& model, const std::filesystem::path& file);

/// Sets every tensor and mask from such a file, or from any safetensors or PyTorch file with the
/// same names and shapes. If they differ, nothing changes and the error lists them all.
void load_weights(Module& model, const std::filesystem::path& file);

}  // namespace shflbw
