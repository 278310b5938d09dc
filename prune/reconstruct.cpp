#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/reconstruct.h>
#include <shflbw/prune/reconstruction/inverse_factor.h>
#include <shflbw/prune/reconstruction/least_squares.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/removal.h>

namespace shflbw {
namespace {

using prune::LeastSquares;
using prune::row_of;

/// Calls `work` with the layer's problem, and with more damping if f32 cannot solve that.
template <class Work>
auto with_least_squares(const Tensor& weight, const LayerStatistics& statistics,
                        const ReconstructOptions& options, const Work& work) {
  const Tensor matrix = as_matrix(weight);
  require(matrix.shape() == Shape{statistics.rows(), statistics.columns()} &&
              std::ssize(statistics.importance) == statistics.rows(),
          "a weight {} does not fit statistics for {} x {}", weight.shape(), statistics.rows(),
          statistics.columns());
  require(statistics.positions() > 0, "the statistics have seen no input");
  if (!prune::all_finite(prune::values_of(matrix)) || !prune::all_finite(statistics.importance))
    fail_input("its values or gradients hold NaN or infinity");
  constexpr double kLeastRidge = 4e-6;
  for (double least_ridge = kLeastRidge; least_ridge < 1;) {
    try {
      return work(LeastSquares(matrix, statistics, options, least_ridge));
    } catch (const prune::NotPositiveDefinite&) {
      least_ridge *= 10;
    }
  }
  fail_input("its inputs or outputs are too large for f32");
}

/// A layer's rows in their groups, with the price of each group's columns.
class PricedColumns {
 public:
  PricedColumns(const LeastSquares& problem, const std::vector<float>& importance,
                const MaskSpec& spec, const Mask* previous)
      : spec_(spec) {
    const int64_t count = std::ssize(importance);
    const int64_t vector = spec.group_rows();
    groups_ = {spec.pattern, count, problem.columns(), vector, natural_row_order(count, vector)};
    prices_ = Tensor::zeros({groups_.groups(), groups_.columns});
    if (spec.sparsity == 0) return;
    const auto [inverse, rows] = problem.solve_dense();
    dense_variances_ = problem.explained_variances(rows);
    for (int64_t row = 0; row < count; ++row)
      scale(rows.slice(row, row + 1), std::sqrt(importance[row]));
    if (spec.pattern == Pattern::kShflBw)
      groups_.row_order = search_mask(magnitude_scores(rows), spec, previous).row_order;
    price_groups(inverse, rows);
  }

  /// [M]: what the best dense rows explain. Empty at sparsity 0.
  const std::vector<double>& dense_variances() const { return dense_variances_; }

  /// Keeps the dearest columns, under one threshold for the layer.
  Mask mask() const {
    const Tensor scores = Tensor::empty({groups_.rows, groups_.columns});
    for (int64_t place = 0; place < groups_.rows; ++place)
      std::ranges::copy(row_of(prices_, place / groups_.vector), row_of(scores, place).begin());
    MaskSpec in_order = spec_;
    if (in_order.pattern == Pattern::kShflBw) in_order.pattern = Pattern::kVector;
    Mask mask = groups_;
    mask.keep = search_mask(scores, in_order).keep;
    return mask;
  }

  double error_of(const Mask& mask) const {
    double error = 0;
    for (int64_t group = 0; group < mask.groups(); ++group) {
      const uint8_t* keep = mask.keep.data() + group * mask.columns;
      const auto rows = static_cast<double>(mask.group_size(group));
      for (const float price : row_of(prices_, group)) error += *keep++ == 0 ? rows * price : 0;
    }
    return error;
  }

  /// Each point keeps a little less than the one before.
  std::vector<ErrorPoint> curve(double lowest_density) const {
    constexpr double kShareAStep = 0.97;
    std::vector<std::pair<float, int32_t>> vectors;  // The price, and the number of rows.
    for (int64_t group = 0; group < groups_.groups(); ++group) {
      for (const float price : row_of(prices_, group))
        vectors.emplace_back(price, groups_.group_size(group));
    }
    std::ranges::sort(vectors);
    vectors.pop_back();  // A mask keeps at least one.
    std::vector<ErrorPoint> points(1);
    ErrorPoint point;
    const auto entries = static_cast<double>(groups_.rows * groups_.columns);
    double kept = entries;
    for (const auto& [price, rows] : vectors) {
      kept -= rows;
      if (kept < lowest_density * entries) break;
      point = {kept / entries, point.error + static_cast<double>(price) * rows};
      if (point.density <= kShareAStep * points.back().density) points.push_back(point);
    }
    if (point.density < points.back().density) points.push_back(point);
    return points;
  }

 private:
  void price_groups(const Tensor& inverse, const Tensor& rows) const {
    const std::vector<int32_t> columns = natural_row_order(groups_.columns, 1);
    prune::run_jobs(groups_.groups(), [&](int64_t group) {
      const auto own =
          std::span(groups_.row_order).subspan(group * groups_.vector, groups_.group_size(group));
      std::ranges::copy(prune::column_prices(inverse, prune::submatrix(rows, own, columns)),
                        row_of(prices_, group).begin());
    });
  }

  MaskSpec spec_;
  /// Without `keep`.
  Mask groups_;
  /// [G, K].
  Tensor prices_;
  std::vector<double> dense_variances_;
};

/// What keeps the outputs' means at the wanted ones.
Tensor bias_change_for(const Tensor& before, const Tensor& after,
                       const LayerStatistics& statistics) {
  const std::vector<double> inputs = statistics.input_mean();
  std::vector<double> missing = statistics.drift_mean();
  for (int64_t row = 0; row < before.dim(0); ++row) {
    const std::span old_row = row_of(before, row);
    const std::span new_row = row_of(after, row);
    for (size_t j = 0; j < inputs.size(); ++j)
      missing[row] += (static_cast<double>(old_row[j]) - new_row[j]) * inputs[j];
  }
  return Tensor::from(std::vector<float>(missing.begin(), missing.end()));
}

/// Takes each row's variance from `now` towards `wanted`, which may be empty.
void scale_up(const Tensor& rows, const std::vector<double>& now,
              const std::vector<double>& wanted) {
  // A row that has lost more than half is mostly noise.
  constexpr double kMostGain = 2;
  for (int64_t row = 0; row < std::ssize(wanted); ++row) {
    if (now[row] == 0) continue;
    const double gain = std::sqrt(std::clamp(wanted[row] / now[row], 1.0, kMostGain));
    scale(rows.slice(row, row + 1), static_cast<float>(gain));
  }
}

Reconstruction fit(const Tensor& weight, const LayerStatistics& statistics,
                   const ReconstructOptions& options, const LeastSquares& problem,
                   const PricedColumns& columns) {
  Reconstruction fitted{.mask = columns.mask()};
  const Tensor rows = problem.solve(fitted.mask);
  const std::vector<double>& dense = columns.dense_variances();
  const std::vector<double> kept = problem.explained_variances(rows);
  if (const double all = std::accumulate(dense.begin(), dense.end(), 0.0); all > 0) {
    const double share = std::accumulate(kept.begin(), kept.end(), 0.0) / all;
    fitted.error = std::sqrt(std::max(1 - share, 0.0));
  }
  if (options.variance == Variance::kOfBestDense) scale_up(rows, kept, dense);
  if (options.variance == Variance::kOfWanted) scale_up(rows, kept, problem.wanted_variances());
  const Tensor matrix = problem.to_weights(rows);
  fitted.weight = matrix.reshape(weight.shape());
  fitted.bias_change = options.has_bias ? bias_change_for(as_matrix(weight), matrix, statistics)
                                        : Tensor::zeros({matrix.dim(0)});
  return fitted;
}

}  // namespace

Reconstruction reconstruct(const Tensor& weight, const LayerStatistics& statistics,
                           const MaskSpec& spec, const ReconstructOptions& options) {
  return with_least_squares(weight, statistics, options, [&](const LeastSquares& problem) {
    const PricedColumns columns(problem, statistics.importance, spec, options.previous);
    return fit(weight, statistics, options, problem, columns);
  });
}

Tensor refit(const Tensor& weight, const LayerStatistics& statistics, const Mask& mask,
             double damping) {
  // Ranks round these statistics differently, which too little damping would magnify.
  const ReconstructOptions options{.damping = damping, .has_bias = false, .damps_means = true};
  return with_least_squares(weight, statistics, options, [&](const LeastSquares& problem) {
    return problem.to_weights(problem.solve(mask)).reshape(weight.shape());
  });
}

ErrorCurve error_curve(const Tensor& weight, const LayerStatistics& statistics,
                       const MaskSpec& spec, double lowest_density,
                       const ReconstructOptions& options) {
  require(spec.sparsity > 0, "an error curve needs a sparsity to group the rows for");
  return with_least_squares(weight, statistics, options, [&](const LeastSquares& problem) {
    const PricedColumns columns(problem, statistics.importance, spec, options.previous);
    ErrorCurve curve{columns.curve(lowest_density),
                     fit(weight, statistics, options, problem, columns)};
    curve.example_error = columns.error_of(curve.example.mask);
    return curve;
  });
}

}  // namespace shflbw
