#pragma once

// The two ways to group rows. A grouping is an order of the rows, unpadded: each run of V is a
// group, and the last may be short.

#include <algorithm>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

struct GroupingProblem {
  /// Host f32 [M, K] in [0, 1], with M > V > 1.
  Tensor scores;
  int64_t vector = 0;
  double sparsity = 0;
  uint64_t seed = 0;
  /// Whether the rows already stand in good groups, which should change no more than they must.
  bool warm = false;

  int64_t rows() const { return scores.dim(0); }
  int64_t columns() const { return scores.dim(1); }
  int64_t groups() const { return ceil_div(rows(), vector); }
  int64_t group_size(int64_t group) const { return std::min(vector, rows() - group * vector); }
};

/// The paper's search: balanced K-Means on the unstructured mask of twice the density.
std::vector<int32_t> kmeans_grouping(const GroupingProblem& problem);

/// Moves rows between the groups that they stand in to raise the score that pruning will keep.
std::vector<int32_t> refined_grouping(const GroupingProblem& problem);

}  // namespace shflbw::prune
