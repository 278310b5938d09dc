#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/reconstruction/folding.h>
#include <shflbw/prune/reconstruction/matrices.h>

namespace shflbw::prune {
namespace {

double sum_of_squares(const Tensor& tensor) {
  return inner_product(values_of(tensor), values_of(tensor));
}

/// Divides each row of the folded matrix by a scale for the norm to apply, and returns the scales.
/// A row keeps the length that it had, since under batch norm that sets how fast it learns. One
/// that weight decay had killed gets a usable length, or its scale would be huge.
std::vector<float> split_scales(const Tensor& folded, const Tensor& before,
                                std::vector<float> scales) {
  const double least_square = 0.01 * sum_of_squares(before) / static_cast<double>(before.dim(0));
  for (int64_t row = 0; row < folded.dim(0); ++row) {
    const Tensor own = folded.slice(row, row + 1);
    const Tensor old = before.slice(row, row + 1);
    const double square = sum_of_squares(own);
    const double old_square = std::max(sum_of_squares(old), least_square);
    if (square == 0) continue;
    constexpr double kSmallestScale = 1e-12;
    const double ratio = old_square > 0 ? std::sqrt(square / old_square) : 1;
    scales[row] = std::copysign(static_cast<float>(std::max(ratio, kSmallestScale)), scales[row]);
    scale(own, 1 / scales[row]);
  }
  return scales;
}

}  // namespace

Tensor folded_matrix(const LayerValues& layer) {
  if (!layer.norm) return layer.matrix;
  Tensor matrix = layer.matrix.clone();
  const std::vector<float> factors = layer.norm->scale.to_vector();
  for (int64_t row = 0; row < matrix.dim(0); ++row)
    scale(matrix.slice(row, row + 1), factors.at(row));
  return matrix;
}

ReconstructOptions options_for(const LayerValues& layer, double damping) {
  return {.damping = damping,
          .has_bias = layer.has_bias || layer.norm,
          .previous = layer.previous ? &*layer.previous : nullptr,
          .variance = layer.norm ? Variance::kOfWanted : Variance::kOfBestDense};
}

LayerUpdate unfold(const LayerValues& layer, const Reconstruction& fitted,
                   const LayerStatistics& statistics) {
  if (!layer.norm)
    return {fitted.mask, fitted.weight, layer.has_bias ? fitted.bias_change : Tensor()};
  const Tensor matrix = fitted.weight.clone();
  const std::vector<float> scales =
      split_scales(matrix, layer.matrix, layer.norm->scale.to_vector());
  const std::vector<float> shifts = layer.norm->shift.to_vector();
  const std::vector<double> input_mean = statistics.input_mean();
  const Tensor times_covariance = times_transposed(matrix, statistics.input_products(true));
  const Tensor norm = Tensor::empty({4, matrix.dim(0)});
  for (int64_t row = 0; row < matrix.dim(0); ++row) {
    const std::span own = row_of(matrix, row);
    const double mean = std::inner_product(own.begin(), own.end(), input_mean.begin(), 0.0);
    const double variance = std::max(inner_product(own, row_of(times_covariance, row)), 0.0);
    const std::array values = {scales[row] * std::sqrt(variance + layer.norm_epsilon),
                               shifts[row] + fitted.bias_change.data()[row] + scales[row] * mean,
                               mean, variance};
    for (int64_t part = 0; part < norm.dim(0); ++part)
      row_of(norm, part)[row] = static_cast<float>(values.at(part));
  }
  return {.mask = fitted.mask, .matrix = matrix, .norm = norm};
}

}  // namespace shflbw::prune
