#pragma once

#include <shflbw/core/packed_kernel.h>

namespace shflbw::cpu {

/// Applies a sparse convolution, which was packed as `storage` and without a range, to images in
/// PyTorch's usual order: [N, C, H, W] to [N, M, H', W']. A panel too holds the pixels of a channel
/// side by side, so nothing is transposed.
Tensor apply_channels_first(PackedKernel& kernel, DType storage, const Tensor& images);

}  // namespace shflbw::cpu
