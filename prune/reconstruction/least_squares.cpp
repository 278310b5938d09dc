#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/reconstruction/inverse_factor.h>
#include <shflbw/prune/reconstruction/least_squares.h>
#include <shflbw/prune/reconstruction/matrices.h>

namespace shflbw::prune {
namespace {

double mean_of(const std::vector<double>& values) {
  return std::accumulate(values.begin(), values.end(), 0.0) / static_cast<double>(values.size());
}

/// A mean that a few huge values cannot carry away.
double clipped_mean(std::vector<double> values) {
  const auto high = values.begin() + std::ssize(values) * 9 / 10;
  std::ranges::nth_element(values, high);
  if (const double limit = 10 * *high; limit > 0) {
    for (double& value : values) value = std::min(value, limit);
  }
  return mean_of(values);
}

/// [K]. A weight may move in proportion to the others in its column. So an input that is scaled up
/// and its weights down gets the same fit, and one that is seldom active gets no huge weights.
std::vector<double> ridge_terms(const Tensor& matrix, const LayerStatistics& statistics,
                                const ReconstructOptions& options) {
  std::vector<double> squares(matrix.dim(1));
  for (int64_t row = 0; row < matrix.dim(0); ++row) {
    const std::span weights = row_of(matrix, row);
    const double importance = statistics.importance[row];
    for (size_t j = 0; j < squares.size(); ++j) squares[j] += importance * weights[j] * weights[j];
  }
  const double usual = mean_of(squares);
  std::ranges::replace(squares, 0.0, usual > 0 ? usual : 1.0);
  std::vector<double> effects = statistics.input_variance();
  if (options.damps_means) {
    std::ranges::transform(effects, statistics.input_mean(), effects.begin(),
                           [](double variance, double mean) { return variance + mean * mean; });
  }
  std::ranges::transform(effects, squares, effects.begin(), std::multiplies<>());
  const double effect = clipped_mean(std::move(effects));
  for (double& square : squares) square = options.damping * effect / square;
  return squares;
}

Tensor scaled_columns(const Tensor& matrix, const std::vector<double>& factors) {
  Tensor scaled = Tensor::empty_like(matrix);
  for (int64_t row = 0; row < matrix.dim(0); ++row) {
    std::ranges::transform(row_of(matrix, row), factors, row_of(scaled, row).begin(),
                           [](float value, double by) { return static_cast<float>(value * by); });
  }
  return scaled;
}

std::vector<double> reciprocals(std::vector<double> values) {
  for (double& value : values) value = 1 / value;
  return values;
}

}  // namespace

LeastSquares::LeastSquares(const Tensor& matrix, const LayerStatistics& statistics,
                           const ReconstructOptions& options, double least_ridge)
    : statistics_(statistics),
      hessian_(statistics.input_products(options.has_bias)),
      drift_products_(statistics.drift_products(options.has_bias)) {
  if (!all_finite(values_of(hessian_)) ||
      (drift_products_.defined() && !all_finite(values_of(drift_products_)))) {
    fail_input("its inputs or outputs hold NaN or infinity");
  }
  // A constant input still varies by its rounding, which must not be fitted.
  constexpr double kRoundingVariance = 1e-10;
  const std::vector<double> mean = statistics.input_mean();
  units_ = ridge_terms(matrix, statistics, options);
  for (int64_t j = 0; j < std::ssize(units_); ++j) {
    const double own = std::max(row_of(hessian_, j)[j], 0.F);
    const double ridge =
        std::max({units_[j], least_ridge * own, kRoundingVariance * mean[j] * mean[j]});
    units_[j] = ridge > 0 ? std::sqrt(own + ridge) : 1;
  }
  const std::vector<double> factors = reciprocals(units_);
  for (int64_t i = 0; i < std::ssize(units_); ++i) {
    const std::span row = row_of(hessian_, i);
    for (size_t j = 0; j < row.size(); ++j)
      row[j] = static_cast<float>(row[j] * (factors[i] * factors[j]));
    row[i] = 1;
  }
  uncut_ = scaled_columns(matrix, units_);
  if (drift_products_.defined()) drift_products_ = scaled_columns(drift_products_, factors);
  pull_ = pull_of(uncut_);
}

Tensor LeastSquares::pull_of(const Tensor& rows) const {
  Tensor pull = times_transposed(rows, hessian_);
  if (drift_products_.defined()) add_scaled(pull, drift_products_);
  return pull;
}

LeastSquares::DenseSolution LeastSquares::solve_dense() const {
  DenseSolution solution{.rows = uncut_.clone()};
  // As a job, so that the factor does not depend on the number of threads.
  std::optional<InverseFactor> factor;
  run_jobs(1, [&](int64_t /*job*/) { factor.emplace(hessian_.clone()); });
  solution.inverse = factor.value().inverse();
  if (drift_products_.defined())
    add_scaled(solution.rows, times_transposed(drift_products_, solution.inverse));
  return solution;
}

// It solves for the change to the kept weights, whose rounding errors vanish with what is removed.
Tensor LeastSquares::solve(const Mask& mask) const {
  Tensor fitted = uncut_.clone();
  zero_pruned(fitted, mask.expand());
  const Tensor removed = uncut_.clone();
  add_scaled(removed, fitted, -1);
  const Tensor missing = pull_of(removed);
  if (mask.sparsity() == 0) {
    run_jobs(1, [&](int64_t /*job*/) {
      add_scaled(fitted, InverseFactor(hessian_.clone()).solve(missing));
    });
    return fitted;
  }
  run_jobs(mask.groups(), [&](int64_t group) {
    std::vector<int32_t> kept;
    for (int32_t column = 0; column < mask.columns; ++column) {
      if (mask.keep[group * mask.columns + column] != 0) kept.push_back(column);
    }
    if (kept.empty()) return;
    const auto rows =
        std::span(mask.row_order).subspan(group * mask.vector, mask.group_size(group));
    const Tensor change =
        InverseFactor(submatrix(hessian_, kept, kept)).solve(submatrix(missing, rows, kept));
    for (const float* next = change.data(); const int32_t row : rows) {
      const std::span values = row_of(fitted, row);
      for (const int32_t column : kept) values[column] += *next++;
    }
  });
  return fitted;
}

std::vector<double> LeastSquares::explained_variances(const Tensor& rows) const {
  std::vector<double> variances(rows.dim(0));
  for (int64_t row = 0; row < rows.dim(0); ++row)
    variances[row] = std::max(inner_product(row_of(rows, row), row_of(pull_, row)), 0.0);
  return variances;
}

std::vector<double> LeastSquares::wanted_variances() const {
  std::vector<double> variances = statistics_.drift_variance();
  for (int64_t row = 0; row < uncut_.dim(0); ++row) {
    variances[row] += inner_product(row_of(uncut_, row), row_of(pull_, row));
    if (drift_products_.defined())
      variances[row] += inner_product(row_of(uncut_, row), row_of(drift_products_, row));
  }
  return variances;
}

Tensor LeastSquares::to_weights(const Tensor& rows) const {
  return scaled_columns(rows, reciprocals(units_));
}

}  // namespace shflbw::prune
