#pragma once

#include <optional>

#include <shflbw/core/io/json.h>
#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// The config of a run, for imported weights that leave no doubt about their model: those of a
/// Marian folder, and those of a ResNet with torchvision's ImageNet stem.
std::optional<Json> implied_config(const WeightFile& weights);

}  // namespace shflbw
