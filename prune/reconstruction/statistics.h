#pragma once

#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/core/tensor.h>

namespace shflbw {

/// What an M x K weight met at N positions: tokens, or the patches of images. On the host.
struct LayerRows {
  /// [N, K].
  Tensor inputs;
  /// [N, M]: the wanted output minus the one that the uncut weight gives. Undefined means zero.
  Tensor drift = {};
  /// [N]: how much each position counts. Undefined means one.
  Tensor weights = {};
};

/// The weighted means and products of LayerRows, from which a layer is fitted.
class LayerStatistics {
 public:
  /// Sums are taken from `origin` [K], so that inputs far from zero lose no precision. By default
  /// it is the mean of the first rows that are added.
  LayerStatistics(int64_t rows, int64_t columns, Tensor origin = {});

  /// Adds to this rank's share of the entries. If all `ranks` add the same rows and then call
  /// sum_over, they get the very bits that one process does.
  void add(const LayerRows& rows, const Ranks& ranks = single_process());
  /// The ranks must have the same origin.
  void sum_over(Ranks& ranks);
  void forget_drift();

  int64_t rows() const { return std::ssize(drift_sum_); }
  int64_t columns() const { return std::ssize(input_sum_); }
  int64_t positions() const { return static_cast<int64_t>(positions_); }

  /// [K] and [M].
  std::vector<double> input_mean() const;
  std::vector<double> drift_mean() const;
  std::vector<double> drift_variance() const;
  /// [K].
  std::vector<double> input_variance() const;
  /// The means of inputs^T inputs [K, K] and of drift^T inputs [M, K]; covariances if `centred`.
  /// The second is undefined if there was no drift.
  Tensor input_products(bool centred) const;
  Tensor drift_products(bool centred) const;

  /// [M]: what a squared error in each output costs. It starts as ones.
  std::vector<float> importance;

 private:
  void add_sums(const Tensor& inputs, const Tensor& drift, const std::vector<float>& roots);

  Tensor origin_;
  double positions_ = 0;
  double weight_ = 0;
  std::vector<double> input_sum_;
  std::vector<double> drift_sum_;
  std::vector<double> drift_squares_;
  /// Only the lower triangle is kept up.
  Tensor gram_;
  Tensor drift_cross_;
};

}  // namespace shflbw
