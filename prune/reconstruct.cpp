#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/reconstruct.h>
#include <shflbw/prune/reconstruction/inverse_factor.h>

namespace shflbw {
namespace {

/// target [A, B] += factor * a^T b, for a [N, A] and b [N, B].
void add_cross_products(const Tensor& target, const Tensor& a, const Tensor& b, double factor = 1) {
  const int64_t across = a.dim(1);
  backend(Device::kCpu)
      .gemm({.m = across,
             .n = b.dim(1),
             .k = a.dim(0),
             .a = MatrixView{a.data(), across}.transpose(),
             .b = {b.data(), b.dim(1)},
             .c = {target.data(), b.dim(1)},
             .scale = static_cast<float>(factor),
             .accumulate = true});
}

bool all_finite(std::span<const float> values) {
  return std::ranges::all_of(values, [](float value) { return std::isfinite(value); });
}

/// The mean of a^T b from its sum, which becomes a covariance if the layer has a bias.
Tensor mean_products(const Tensor& sum, const Tensor& a_sum, const Tensor& b_sum, double count,
                     bool centred) {
  Tensor mean = sum.clone();
  if (centred) add_cross_products(mean, a_sum.reshape({1, -1}), b_sum.reshape({1, -1}), -1 / count);
  scale(mean, static_cast<float>(1 / count));
  if (!all_finite(std::span(mean.data(), mean.size()))) {
    fail_input("its inputs or outputs hold NaN or infinity");
  }
  return mean;
}

/// Removes columns as Optimal Brain Surgeon does. With the damped covariance H of the inputs and
/// the best dense row t, a row w has the error (w - t) H (w - t)^T. The rows of a group keep the
/// same columns, so they share the inverse of H over those.
class Surgery {
 public:
  Surgery(const Tensor& weight, const LayerStatistics& statistics, const MaskSpec& spec,
          const ReconstructOptions& options)
      : spec_(spec),
        rows_(weight.dim(0)),
        columns_(weight.dim(1)),
        importance_(statistics.importance),
        hessian_(damped_covariance(statistics, options)),
        pull_(mean_products(statistics.drift_cross, statistics.drift_sum, statistics.input_sum,
                            statistics.count, options.has_bias)),
        costs_(Tensor::empty_like(weight)),
        row_errors_(rows_) {
    const prune::InverseFactor inverse(hessian_.clone());
    target_ = inverse.solve(pull_);
    add_scaled(target_, weight);
    backend(Device::kCpu)
        .gemm({.m = rows_,
               .n = columns_,
               .k = columns_,
               .a = {weight.data(), columns_},
               .b = {hessian_.data(), columns_},
               .c = {pull_.data(), columns_},
               .accumulate = true});
    values_ = target_.clone();
    full_diagonal_ = inverse.diagonal();
    group_rows(options.previous);
    for (int64_t group = 0; group < mask_.groups(); ++group) solve_group(group);
  }

  /// Removes the cheapest columns under one threshold for the layer, and fits the others again.
  void cut_to(double sparsity) {
    MaskSpec step = spec_;
    step.sparsity = sparsity;
    // The costs are in the order of the groups already.
    if (step.pattern == Pattern::kShflBw) step.pattern = Pattern::kVector;
    const std::vector<uint8_t> before = std::exchange(mask_.keep, search_mask(costs_, step).keep);
    prune::run_jobs(mask_.groups(), [&](int64_t group) {
      const auto own = [&](const std::vector<uint8_t>& keep) {
        return std::span(keep).subspan(group * columns_, columns_);
      };
      if (!std::ranges::equal(own(before), own(mask_.keep))) solve_group(group);
    });
  }

  const Mask& mask() const { return mask_; }
  const Tensor& values() const { return values_; }
  double error() const { return std::accumulate(row_errors_.begin(), row_errors_.end(), 0.0); }

 private:
  static Tensor damped_covariance(const LayerStatistics& statistics,
                                  const ReconstructOptions& options) {
    Tensor hessian = mean_products(statistics.gram, statistics.input_sum, statistics.input_sum,
                                   statistics.count, options.has_bias);
    const int64_t size = hessian.dim(0);
    double variance = 0;
    double square = 0;
    for (int64_t i = 0; i < size; ++i) {
      variance += hessian.data()[i * size + i];
      square += statistics.gram.data()[i * size + i] / statistics.count;
    }
    // Centring leaves rounding errors in proportion to the mean squares, which the ridge must top.
    const double rounding = 5e-7 * square;
    const double ridge = std::max(options.damping * variance / static_cast<double>(size), rounding);
    for (int64_t i = 0; i < size; ++i) {
      hessian.data()[i * size + i] += ridge > 0 ? static_cast<float>(ridge) : 1;
    }
    return hessian;
  }

  /// Starts `mask_` as one that keeps everything.
  void group_rows(const Mask* previous) {
    const int64_t vector = spec_.group_rows();
    mask_ = {spec_.pattern, rows_, columns_, vector, natural_row_order(rows_, vector)};
    mask_.keep.assign(mask_.groups() * columns_, 1);
    if (spec_.pattern != Pattern::kShflBw) return;
    const Tensor scores = magnitude_scores(target_);
    std::vector<float> spreads(columns_);
    for (int64_t j = 0; j < columns_; ++j)
      spreads[j] = std::sqrt(hessian_.data()[j * columns_ + j]);
    for (int64_t row = 0; row < rows_; ++row) {
      const float factor = std::sqrt(importance_[row]);
      float* own = scores.data() + row * columns_;
      for (int64_t j = 0; j < columns_; ++j) own[j] *= factor * spreads[j];
    }
    mask_.row_order = search_mask(scores, spec_, previous).row_order;
  }

  /// The best values of a group's rows on the columns that it keeps, with the diagonal of the
  /// inverse there: [rows, kept] and [kept].
  std::pair<Tensor, std::vector<float>> fit(std::span<const int32_t> rows,
                                            const std::vector<int32_t>& kept) const {
    if (kept.empty()) return {};
    if (std::ssize(kept) == columns_) return {gather(target_, rows, kept), full_diagonal_};
    const prune::InverseFactor inverse(gather(hessian_, kept, kept));
    return {inverse.solve(gather(pull_, rows, kept)), inverse.diagonal()};
  }

  static Tensor gather(const Tensor& matrix, std::span<const int32_t> rows,
                       std::span<const int32_t> columns) {
    Tensor part = Tensor::empty({std::ssize(rows), std::ssize(columns)});
    for (float* out = part.data(); const int32_t row : rows) {
      const float* source = matrix.data() + row * matrix.dim(1);
      for (const int32_t column : columns) *out++ = source[column];
    }
    return part;
  }

  void solve_group(int64_t group) {
    std::vector<int32_t> kept;
    for (int32_t column = 0; column < columns_; ++column) {
      if (mask_.keep[group * columns_ + column] != 0) kept.push_back(column);
    }
    const int64_t first = group * mask_.vector;
    const auto rows = std::span(mask_.row_order).subspan(first, mask_.group_size(group));
    const auto [fitted, diagonal] = fit(rows, kept);
    const float* next = fitted.data();
    double emptying_cost = 0;
    for (int64_t place = first; const int64_t row : rows) {
      float* values = values_.data() + row * columns_;
      float* costs = costs_.data() + place++ * columns_;
      std::fill_n(values, columns_, 0.F);
      std::fill_n(costs, columns_, 0.F);
      for (size_t i = 0; i < kept.size(); ++i) {
        const float value = values[kept[i]] = *next++;
        // The tiny term ranks a worthless column above one that is gone.
        costs[kept[i]] =
            importance_[row] * value * value / diagonal[i] + std::numeric_limits<float>::min();
      }
      // At the best values, (w - t) H is zero on the kept columns, and so the error is (t - w) H t.
      const float* target = target_.data() + row * columns_;
      const float* pull = pull_.data() + row * columns_;
      double error = 0;
      for (int64_t j = 0; j < columns_; ++j) {
        error += static_cast<double>(target[j] - values[j]) * pull[j];
        emptying_cost += static_cast<double>(importance_[row] * values[j]) * pull[j];
      }
      row_errors_[row] = importance_[row] * std::max(error, 0.0);
    }
    if (kept.size() > 1)
      price_last_column(costs_.slice(first, first + std::ssize(rows)), emptying_cost);
  }

  /// Columns that can stand in for each other all look cheap, so one round could remove them all.
  /// The dearest, which goes last, therefore bears what the others' costs leave of the whole.
  void price_last_column(const Tensor& group_costs, double emptying_cost) const {
    std::vector<double> sums(columns_);
    for (int64_t row = 0; row < group_costs.dim(0); ++row) {
      for (int64_t j = 0; j < columns_; ++j) sums[j] += group_costs.data()[row * columns_ + j];
    }
    const double unpriced = emptying_cost - std::accumulate(sums.begin(), sums.end(), 0.0);
    const int64_t dearest = std::ranges::max_element(sums) - sums.begin();
    group_costs.data()[dearest] += static_cast<float>(std::max(unpriced, 0.0));
  }

  MaskSpec spec_;
  int64_t rows_;
  int64_t columns_;
  std::vector<float> importance_;
  Tensor hessian_;
  /// [M, K]: the best dense rows t, and t H.
  Tensor target_;
  Tensor pull_;
  std::vector<float> full_diagonal_;

  Mask mask_;
  Tensor values_;
  /// [M, K], in the order of the groups: the error that removing each entry would add.
  Tensor costs_;
  std::vector<double> row_errors_;
};

/// The sparsities of the rounds that lead to `sparsity`. Columns that go in the same round cannot
/// make up for each other, so more rounds fit better; a wide layer's rounds are too dear for many.
std::vector<double> falling_rounds(double sparsity, int64_t columns) {
  const double density = 1 - sparsity;
  double share_a_round = 0.95;
  if (columns > 1024) share_a_round = 0.86;
  if (columns > 4096) share_a_round = 0.71;
  const int count =
      std::max(4, static_cast<int>(std::ceil(std::log(density) / std::log(share_a_round))));
  std::vector<double> sparsities;
  for (int round = 1; round < count; ++round) {
    sparsities.push_back(1 - std::pow(density, static_cast<double>(round) / count));
  }
  sparsities.push_back(sparsity);
  return sparsities;
}

Reconstruction outcome_of(const Surgery& surgery, const Tensor& weight,
                          const LayerStatistics& statistics, const ReconstructOptions& options) {
  const int64_t rows = surgery.mask().rows;
  const int64_t columns = surgery.mask().columns;
  const Tensor bias_change = Tensor::zeros({rows});
  const float* input_sum = statistics.input_sum.data();
  for (int64_t row = 0; options.has_bias && row < rows; ++row) {
    const float* old_row = weight.data() + row * columns;
    const float* new_row = surgery.values().data() + row * columns;
    double missing = statistics.drift_sum.data()[row];
    for (int64_t j = 0; j < columns; ++j) missing += (old_row[j] - new_row[j]) * input_sum[j];
    bias_change.data()[row] = static_cast<float>(missing / statistics.count);
  }
  return {surgery.mask(), surgery.values().clone().reshape(weight.shape()), bias_change};
}

Tensor checked_matrix(const Tensor& weight, const LayerStatistics& statistics) {
  Tensor matrix = as_matrix(weight);
  require(matrix.shape() == statistics.drift_cross.shape() &&
              std::ssize(statistics.importance) == matrix.dim(0),
          "a weight {} does not fit statistics for {}", weight.shape(),
          statistics.drift_cross.shape());
  require(statistics.count > 0, "the statistics have seen no input");
  if (!all_finite(std::span(matrix.data(), matrix.size())) || !all_finite(statistics.importance)) {
    fail_input("its values or gradients hold NaN or infinity");
  }
  return matrix;
}

}  // namespace

LayerStatistics::LayerStatistics(int64_t rows, int64_t columns)
    : input_sum(Tensor::zeros({columns})),
      drift_sum(Tensor::zeros({rows})),
      gram(Tensor::zeros({columns, columns})),
      drift_cross(Tensor::zeros({rows, columns})),
      importance(rows, 1) {}

void LayerStatistics::add(const Tensor& inputs, const Tensor& drift) {
  require(inputs.rank() == 2 && inputs.dim(1) == input_sum.size() &&
              (!drift.defined() || drift.shape() == Shape{inputs.dim(0), drift_sum.size()}),
          "inputs {} and a drift {} do not fit a weight {}", inputs.shape(), drift.shape(),
          drift_cross.shape());
  if (inputs.size() == 0) return;
  const Tensor ones = Tensor::empty({inputs.dim(0), 1});
  fill(ones, 1);
  count += static_cast<double>(inputs.dim(0));
  add_cross_products(input_sum, ones, inputs);
  add_cross_products(gram, inputs, inputs);
  if (!drift.defined()) return;
  add_cross_products(drift_sum, ones, drift);
  add_cross_products(drift_cross, drift, inputs);
}

Reconstruction reconstruct(const Tensor& weight, const LayerStatistics& statistics,
                           const MaskSpec& spec, const ReconstructOptions& options) {
  const Tensor matrix = checked_matrix(weight, statistics);
  Surgery surgery(matrix, statistics, spec, options);
  for (const double sparsity : falling_rounds(spec.sparsity, matrix.dim(1)))
    surgery.cut_to(sparsity);
  return outcome_of(surgery, weight, statistics, options);
}

ErrorCurve error_curve(const Tensor& weight, const LayerStatistics& statistics,
                       const MaskSpec& spec, double lowest_density,
                       const ReconstructOptions& options) {
  const Tensor matrix = checked_matrix(weight, statistics);
  require(lowest_density > 0, "an error curve cannot reach a density of {}", lowest_density);
  Surgery surgery(matrix, statistics, spec, options);
  ErrorCurve curve{.points = {ErrorPoint()}};
  for (const double sparsity :
       falling_rounds(std::max(1 - lowest_density, spec.sparsity), matrix.dim(1))) {
    surgery.cut_to(sparsity);
    const double density = 1 - surgery.mask().sparsity();
    if (density < curve.points.back().density) curve.points.push_back({density, surgery.error()});
    if (sparsity >= spec.sparsity && !curve.example.weight.defined()) {
      curve.example = outcome_of(surgery, weight, statistics, options);
      curve.example_error = surgery.error();
    }
  }
  return curve;
}

}  // namespace shflbw
