#pragma once

// A schedule's state as the tensors of a checkpoint. What is read has come from a file, so a fault
// is an InputError.

#include <string>

#include <shflbw/prune/plan.h>

namespace shflbw::prune {

/// A copy on the host.
Tensor read_tensor(const TensorMap& state, const std::string& key, const Shape& shape,
                   DType dtype = DType::kF32);

void save_count(TensorMap& state, const std::string& key, int64_t count);
int64_t read_count(const TensorMap& state, const std::string& key);

/// A mask of the layer's planned form that keeps nothing.
Mask blank_mask(const PlannedLayer& layer);

/// A mask that the layer's plan could have produced.
void save_mask(TensorMap& state, const std::string& key, const Mask& mask);
bool has_mask(const TensorMap& state, const std::string& key);
Mask read_mask(const TensorMap& state, const std::string& key, const PlannedLayer& layer);

}  // namespace shflbw::prune
