#pragma once

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// Renames the tensors of torchvision, CIFAR ResNets, fairseq, NVIDIA's Transformer and GNMT, and
/// Marian to those of our models, and records the way back. Names that no rule knows stay, for
/// load_state to report. A file that has been through this before is returned as it is.
WeightFile with_model_names(WeightFile file);

}  // namespace shflbw
