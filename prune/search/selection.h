#pragma once

// Choosing what stays, once the rows are grouped.

#include <functional>
#include <span>
#include <vector>

#include <shflbw/core/sparse/mask.h>

namespace shflbw::prune {

/// The most of `total` entries that can stay at `sparsity` or above.
int64_t kept_budget(int64_t total, double sparsity);

/// Marks units of size_of(index) entries in order of falling value, then of rising index, skipping
/// those that no longer fit in `budget`. If none fits, it marks the best one.
std::vector<uint8_t> keep_best(std::span<const float> values, int64_t budget,
                               const std::function<int64_t(int64_t)>& size_of);

/// The value that `count` of the values reach; `count` is clamped to [1, size].
float kth_largest(std::vector<float> values, int64_t count);

/// [G, K]: each column's mean over each run of `vector` rows in `order`, which may be padded.
std::vector<float> group_means(const Tensor& scores, std::span<const int32_t> order,
                               int64_t vector);

}  // namespace shflbw::prune
