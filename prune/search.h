#pragma once

// From a matrix of importance scores to a mask. Needs no model.

#include <shflbw/prune/config.h>

namespace shflbw {

struct MaskSpec {
  Pattern pattern = Pattern::kShflBw;
  /// The height of a vector and the side of a block. Other patterns ignore it.
  int64_t vector = 32;
  double sparsity = 0;
  Search search = Search::kRefined;
  uint64_t seed = 0;
  /// If this is above `sparsity`, rows are grouped for it: the cut is a step on the way there.
  double final_sparsity = 0;

  /// The `vector` of the resulting Mask.
  int64_t group_rows() const { return has_sparse_kernel(pattern) ? vector : 1; }
};

/// |weight| as f32 [M, K] on the host, from a floating weight of rank 2 or more on any device.
Tensor magnitude_scores(const Tensor& weight);

/// Keeps as much of `scores` (host f32 [M, K], not negative) as the pattern allows. The mask has
/// the most entries that still reach the sparsity, but never fewer than one vector or block; ties
/// go to the lower index. The result depends on the arguments alone, not on the thread count.
/// Shfl-BW starts from the row groups of `previous` if that is a Shfl-BW mask of the same shape and
/// vector. Scores that are not finite are an InputError, to which the caller should add a name.
Mask search_mask(const Tensor& scores, const MaskSpec& spec, const Mask* previous = nullptr);

/// The share of the scores' sum that `mask` keeps; 1 if they are all zero.
double kept_share(const Tensor& scores, const Mask& mask);

}  // namespace shflbw
