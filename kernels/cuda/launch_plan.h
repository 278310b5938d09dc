#pragma once

// How a product is cut into blocks so that it fills the GPU.

#include <span>

#include <shflbw/kernels/cuda/product.h>

namespace shflbw::cuda {

struct LaunchPlan {
  /// Indices of the variants that fill the GPU and give the same bits. The first is the best guess.
  std::vector<size_t> tiles;
  int splits = 1;
};

/// `variants` are those of one path, in the order of product_variants, and `steps` the mean over
/// the slabs. A split changes the order of the sums, so the plan follows from these arguments
/// alone.
LaunchPlan plan_launch(const SparseProduct& product, std::span<const ProductVariant> variants,
                       int64_t steps, int64_t multiprocessors);

}  // namespace shflbw::cuda
