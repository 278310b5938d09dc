#pragma once

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// Finds a ResNet, a Transformer or GNMT by its structure, under any prefix, gives its tensors the
/// names of our models, and records the way back. What lies outside the network is set aside, as
/// the file's notes then say. Names within it that no rule knows stay, for load_state to report.
/// A file without such a network is an InputError, and one that has been through this before is
/// returned as it is.
WeightFile with_model_names(WeightFile file);

}  // namespace shflbw
