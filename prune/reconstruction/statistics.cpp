#include <algorithm>
#include <cmath>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/statistics.h>

namespace shflbw {
namespace {

using prune::row_of;

/// The products are summed in panels of this many rows, each by one thread of one rank.
constexpr int64_t kPanelRows = 192;

Tensor mean_row(const Tensor& matrix) {
  std::vector<double> sums(matrix.dim(1));
  for (int64_t row = 0; row < matrix.dim(0); ++row)
    std::ranges::transform(sums, row_of(matrix, row), sums.begin(), std::plus<>());
  Tensor mean = Tensor::empty({matrix.dim(1)});
  std::ranges::transform(sums, mean.data(),
                         [&](double sum) { return sum / static_cast<double>(matrix.dim(0)); });
  return mean;
}

/// (matrix - origin), each row times its factor.
Tensor weighted_rows(const Tensor& matrix, const Tensor& origin,
                     const std::vector<float>& factors) {
  Tensor result = Tensor::empty_like(matrix);
  for (int64_t row = 0; row < matrix.dim(0); ++row) {
    std::ranges::transform(
        row_of(matrix, row), prune::values_of(origin), row_of(result, row).begin(),
        [factor = factors[row]](float value, float zero) { return (value - zero) * factor; });
  }
  return result;
}

/// Adds a panel of a^T b, as far as its column `width`, to `target`.
void add_panel(const Tensor& target, const Tensor& a, const Tensor& b, int64_t first,
               int64_t width) {
  backend(Device::kCpu)
      .gemm({.m = std::min(kPanelRows, a.dim(1) - first),
             .n = width,
             .k = a.dim(0),
             .a = MatrixView{a.data() + first, a.dim(1)}.transpose(),
             .b = {b.data(), b.dim(1)},
             .c = {target.data() + first * b.dim(1), b.dim(1)},
             .accumulate = true});
}

std::vector<double> divided(std::vector<double> sums, double count) {
  for (double& sum : sums) sum /= count;
  return sums;
}

/// sums / count - a b^T, where a and b are the means of what was summed, plus c d^T if those are
/// given.
Tensor mean_products(const Tensor& sums, double count, const std::vector<double>& a,
                     const std::vector<double>& b, const std::vector<double>& c,
                     const std::vector<double>& d) {
  Tensor mean = Tensor::empty_like(sums);
  const double share = 1 / count;
  for (int64_t i = 0; i < sums.dim(0); ++i) {
    const std::span source = row_of(sums, i);
    const std::span target = row_of(mean, i);
    const double offset = c.empty() ? 0 : c[i];
    for (size_t j = 0; j < source.size(); ++j)
      target[j] = static_cast<float>(source[j] * share - a[i] * b[j] + offset * d[j]);
  }
  return mean;
}

}  // namespace

LayerStatistics::LayerStatistics(int64_t rows, int64_t columns, Tensor origin)
    : importance(rows, 1),
      origin_(std::move(origin)),
      input_sum_(columns),
      drift_sum_(rows),
      drift_squares_(rows),
      gram_(Tensor::zeros({columns, columns})) {}

void LayerStatistics::add(const LayerRows& rows, const Ranks& ranks) {
  const auto& [given_inputs, given_drift, weights] = rows;
  const int64_t count = given_inputs.dim(0);
  require(given_inputs.shape() == Shape{count, columns()} &&
              (!given_drift.defined() || given_drift.shape() == Shape{count, this->rows()}) &&
              (!weights.defined() || weights.size() == count),
          "inputs {}, a drift {} and weights {} do not fit a {} x {} weight", given_inputs.shape(),
          given_drift.shape(), weights.shape(), this->rows(), columns());
  if (count == 0) return;
  if (!origin_.defined()) origin_ = mean_row(given_inputs);
  std::vector<float> roots = weights.defined() ? weights.to_vector() : std::vector(count, 1.F);
  for (float& root : roots) root = std::sqrt(root);
  const Tensor inputs = weighted_rows(given_inputs, origin_, roots);
  Tensor drift;
  if (given_drift.defined()) {
    drift = weighted_rows(given_drift, Tensor::zeros({this->rows()}), roots);
    if (!drift_cross_.defined()) drift_cross_ = Tensor::zeros({this->rows(), columns()});
  }

  const int64_t gram_panels = ceil_div(columns(), kPanelRows);
  const int64_t cross_panels = drift.defined() ? ceil_div(this->rows(), kPanelRows) : 0;
  prune::run_jobs(cross_panels + gram_panels + 1, [&](int64_t job) {
    // Counted from the end, so that a job keeps its rank with or without a drift.
    const int64_t place = cross_panels + gram_panels - job;
    if (place % ranks.size() != ranks.rank()) return;
    if (place == 0) {
      add_sums(inputs, drift, roots);
    } else if (place <= gram_panels) {
      const int64_t end = std::min(place * kPanelRows, columns());
      add_panel(gram_, inputs, inputs, (place - 1) * kPanelRows, end);
    } else {
      add_panel(drift_cross_, drift, inputs, (place - gram_panels - 1) * kPanelRows, columns());
    }
  });
}

void LayerStatistics::add_sums(const Tensor& inputs, const Tensor& drift,
                               const std::vector<float>& roots) {
  positions_ += static_cast<double>(roots.size());
  for (int64_t position = 0; position < std::ssize(roots); ++position) {
    const double root = roots[position];
    weight_ += root * root;
    const std::span input = row_of(inputs, position);
    for (size_t j = 0; j < input.size(); ++j) input_sum_[j] += root * input[j];
    if (!drift.defined()) continue;
    const std::span missing = row_of(drift, position);
    for (size_t i = 0; i < missing.size(); ++i) {
      drift_sum_[i] += root * missing[i];
      drift_squares_[i] += static_cast<double>(missing[i]) * missing[i];
    }
  }
}

void LayerStatistics::sum_over(Ranks& ranks) {
  const std::vector<double> counts = ranks.sum({positions_, weight_});
  positions_ = counts[0];
  weight_ = counts[1];
  for (std::vector<double>* sums : {&input_sum_, &drift_sum_, &drift_squares_})
    *sums = ranks.sum(*sums);
  for (const Tensor& sums : {gram_, drift_cross_}) {
    if (sums.defined()) ranks.start_sum(sums);
    ranks.finish_sums();  // One at a time, since MPI holds a copy of each.
  }
}

void LayerStatistics::forget_drift() {
  drift_cross_ = {};
  std::ranges::fill(drift_sum_, 0);
  std::ranges::fill(drift_squares_, 0);
}

std::vector<double> LayerStatistics::input_mean() const {
  std::vector<double> mean = divided(input_sum_, weight_);
  std::ranges::transform(mean, prune::values_of(origin_), mean.begin(), std::plus<>());
  return mean;
}

std::vector<double> LayerStatistics::drift_mean() const {
  return divided(drift_sum_, weight_);
}

std::vector<double> LayerStatistics::drift_variance() const {
  std::vector<double> variance = drift_mean();
  for (size_t i = 0; i < variance.size(); ++i)
    variance[i] = drift_squares_[i] / weight_ - variance[i] * variance[i];
  return variance;
}

std::vector<double> LayerStatistics::input_variance() const {
  std::vector<double> variance = divided(input_sum_, weight_);
  for (int64_t j = 0; j < columns(); ++j)
    variance[j] = std::max(row_of(gram_, j)[j] / weight_ - variance[j] * variance[j], 0.0);
  return variance;
}

Tensor LayerStatistics::input_products(bool centred) const {
  const std::vector<double> shifted = divided(input_sum_, weight_);
  const std::vector<double> mean = input_mean();
  Tensor products =
      mean_products(gram_, weight_, shifted, shifted, centred ? std::vector<double>() : mean, mean);
  prune::mirror_lower_triangle(products);
  return products;
}

Tensor LayerStatistics::drift_products(bool centred) const {
  if (!drift_cross_.defined()) return {};
  return mean_products(drift_cross_, weight_, drift_mean(), divided(input_sum_, weight_),
                       centred ? std::vector<double>() : drift_mean(), input_mean());
}

}  // namespace shflbw
