#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/backend.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/reconstruction/folding.h>

namespace shflbw::prune {
namespace {

double row_product(const Tensor& a, const Tensor& b) {
  return std::inner_product(a.data(), a.data() + a.size(), b.data(), 0.0);
}

/// Divides each row of the folded matrix by a scale for the norm to apply, and returns the scales.
/// A row keeps the length that it had, since under batch norm that sets how fast it learns. One
/// that weight decay had killed gets a usable length, or its scale would be huge.
std::vector<float> split_scales(const Tensor& folded, const Tensor& before,
                                std::vector<float> scales) {
  const double least_square =
      0.01 * row_product(before, before) / static_cast<double>(before.dim(0));
  for (int64_t row = 0; row < folded.dim(0); ++row) {
    const Tensor own = folded.slice(row, row + 1);
    const Tensor old = before.slice(row, row + 1);
    const double square = row_product(own, own);
    const double old_square = std::max(row_product(old, old), least_square);
    if (square == 0) continue;
    constexpr double kSmallestScale = 1e-12;
    const double ratio = old_square > 0 ? std::sqrt(square / old_square) : 1;
    scales[row] = std::copysign(static_cast<float>(std::max(ratio, kSmallestScale)), scales[row]);
    scale(own, 1 / scales[row]);
  }
  return scales;
}

}  // namespace

Tensor folded_weight(const Tensor& weight, const Tensor& scales) {
  Tensor matrix = as_matrix(weight.to(Device::kCpu)).clone();
  const std::vector<float> factors = scales.to_vector();
  for (int64_t row = 0; row < matrix.dim(0); ++row)
    scale(matrix.slice(row, row + 1), factors.at(row));
  return matrix;
}

Unfolded unfold_through_norm(const Tensor& before, const ChannelAffine& folded, float epsilon,
                             const Reconstruction& fitted, const LayerStatistics& statistics) {
  const Tensor matrix = as_matrix(fitted.weight).clone();
  const int64_t rows = matrix.dim(0);
  const int64_t columns = matrix.dim(1);
  std::vector<float> gains =
      split_scales(matrix, as_matrix(before.to(Device::kCpu)), folded.scale.to_vector());

  const Tensor times_gram = Tensor::empty_like(matrix);
  backend(Device::kCpu)
      .gemm({.m = rows,
             .n = columns,
             .k = columns,
             .a = {matrix.data(), columns},
             .b = {statistics.gram.data(), columns},
             .c = {times_gram.data(), columns}});
  std::vector<float> shifts = folded.shift.to_vector();
  std::vector<float> means(rows);
  std::vector<float> variances(rows);
  for (int64_t row = 0; row < rows; ++row) {
    const Tensor own = matrix.slice(row, row + 1);
    const double mean = row_product(own, statistics.input_sum) / statistics.count;
    const double square = row_product(own, times_gram.slice(row, row + 1)) / statistics.count;
    means[row] = static_cast<float>(mean);
    variances[row] = static_cast<float>(std::max(square - mean * mean, 0.0));
    shifts[row] += fitted.bias_change.data()[row] + gains[row] * means[row];
    gains[row] *= std::sqrt(variances[row] + epsilon);
  }
  return {matrix, Tensor::from(gains), Tensor::from(shifts), Tensor::from(means),
          Tensor::from(variances)};
}

bool has_folded_bias(const Affine& layer) {
  return layer.norm() != nullptr || !layer.biases().empty();
}

Tensor folded_weight(const Affine& layer) {
  const Tensor& weight = layer.weight().value();
  if (layer.norm() == nullptr) return as_matrix(weight.to(Device::kCpu)).clone();
  return folded_weight(weight, layer.norm()->folded().scale);
}

void unfold_into(const Affine& layer, const Reconstruction& fitted,
                 const LayerStatistics& statistics) {
  const Tensor& live = layer.weight().value();
  if (layer.norm() != nullptr) {
    const Unfolded unfolded =
        unfold_through_norm(live, layer.norm()->folded(), kBatchNormEpsilon, fitted, statistics);
    live.copy_from(unfolded.matrix.reshape(live.shape()));
    const BatchNormState norm = layer.norm()->state();
    norm.weight.value().copy_from(unfolded.gains);
    norm.bias.value().copy_from(unfolded.shifts);
    norm.running_mean.copy_from(unfolded.means);
    norm.running_variance.copy_from(unfolded.variances);
    return;
  }
  live.copy_from(fitted.weight.reshape(live.shape()));
  if (layer.biases().empty()) return;
  add_scaled(layer.biases().front()->value(), fitted.bias_change.to(live.device()));
}

std::vector<Tensor> tensors_of(const Affine& layer) {
  std::vector<Tensor> tensors = {layer.weight().value()};
  for (const Parameter* bias : layer.biases()) tensors.push_back(bias->value());
  if (layer.norm() != nullptr) {
    const BatchNormState norm = layer.norm()->state();
    tensors.insert(tensors.end(), {norm.weight.value(), norm.bias.value(), norm.running_mean,
                                   norm.running_variance});
  }
  return tensors;
}

}  // namespace shflbw::prune
