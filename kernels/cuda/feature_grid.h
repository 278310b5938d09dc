#pragma once

// How the GPU's kernels keep activations: 16-bit values [features, pixels, batch].

#include <shflbw/kernels/shape.h>

namespace shflbw::cuda {

/// The 16-bit values in 16 bytes, the unit in which the sparse kernels move data.
inline constexpr int kChunk = 8;

/// A shape as the order kFeatures sees it. All but images [N, H, W, C] have one pixel.
struct FeatureGrid {
  explicit FeatureGrid(const Shape& shape);

  /// Each feature's row is whole chunks.
  constexpr int64_t columns() const { return round_up(pixels * padded_batch, kChunk); }

  int64_t features;
  int64_t pixels;
  int64_t batch;
  /// Whole chunks if that adds at most a third, and otherwise the batch itself.
  int64_t padded_batch;
};

}  // namespace shflbw::cuda
