#pragma once

// Ops that shrink images [N, H, W, C] without weights.

#include <shflbw/core/autograd.h>
#include <shflbw/core/conv_geometry.h>

namespace shflbw {

/// Padding never wins. Among equal values the first takes the gradient, as in PyTorch.
Variable max_pool(const Variable& images, const ConvGeometry& window);

/// To [N, C].
Variable global_average_pool(const Variable& images);

/// Keeps every stride-th row and column, and centres the channels among zeros to make `channels`.
Variable subsample_and_pad(const Variable& images, int64_t stride, int64_t channels);

}  // namespace shflbw
