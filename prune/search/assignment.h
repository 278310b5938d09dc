#pragma once

// Sharing rows out among groups of fixed sizes.

#include <span>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

/// [N, G]: the dot product of each listed row of `matrix` with each row of `profiles` [G, K]. The
/// bits do not depend on the thread count.
Tensor row_affinities(const Tensor& matrix, std::span<const int32_t> rows, const Tensor& profiles);

/// Gives group g `seats[g]` of the N rows so that the sum of `affinity` [N, G] is greatest, to
/// within `tolerance` of a typical row's range for each row. Returns the rows group after group.
/// Every group needs a seat, and the seats must add up to N. Overwrites `affinity`.
std::vector<int32_t> assign_rows(const Tensor& affinity, std::span<const int64_t> seats,
                                 float tolerance);

}  // namespace shflbw::prune
