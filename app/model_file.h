#pragma once

// What tells a model file from bare weights.

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// The metadata key of a model file's config: JSON that has at least {"model": {"type": ...}}.
inline constexpr const char* kModelConfigKey = "config";

/// Whether a file describes its model, as our model files and checkpoints do.
inline bool is_model_file(const WeightFile& file) {
  return file.metadata.contains(kModelConfigKey);
}

}  // namespace shflbw
