#pragma once

#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

/// Removes all the columns of a group of rows, always about the cheapest, and lets the others make
/// up for it, as Optimal Brain Surgeon does. `inverse` is H^-1 [K, K] for an H with ones on its
/// diagonal, and `rows` [R, K] are the best dense ones. Returns [K]: the error that each column
/// adds to a row when its turn comes, levelled so that it rises strictly from turn to turn. The
/// columns below any price are therefore the first to go.
std::vector<float> column_prices(const Tensor& inverse, const Tensor& rows);

}  // namespace shflbw::prune
