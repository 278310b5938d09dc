#pragma once

// PyTorch's pruning tools save a weight as two tensors: its values, and a mask of ones and zeros.

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// The metadata that records which weights came as such pairs.
inline constexpr const char* kTorchMasksKey = "origin.torch_masks";

/// Replaces each pair by its product, under the weight's own name, and records and notes that.
void fold_torch_masks(WeightFile& file);

/// Between the recorded weights and their pairs. A written mask is 0 wherever the weight is.
void fold_recorded_torch_masks(const Metadata& metadata, TensorMap& tensors);
void unfold_recorded_torch_masks(const Metadata& metadata, TensorMap& tensors);

}  // namespace shflbw
