#pragma once

#include <vector>

#include <shflbw/prune/reconstruct.h>

namespace shflbw::prune {

/// The damped least-squares problem of one layer. With the inputs' products H and the best dense
/// rows T, a row w has the error (w - t) H (w - t)^T. Each input is measured in the unit that gives
/// H a diagonal of ones, so nothing here depends on a channel's scale. All matrices of rows are
/// [M, K] in those units.
class LeastSquares {
 public:
  /// `least_ridge` is the share of its own diagonal entry that each ridge term has at least.
  LeastSquares(const Tensor& matrix, const LayerStatistics& statistics,
               const ReconstructOptions& options, double least_ridge);

  int64_t columns() const { return hessian_.dim(0); }

  /// H^-1 and T.
  struct DenseSolution {
    Tensor inverse;
    Tensor rows;
  };
  DenseSolution solve_dense() const;

  /// The best rows that are zero outside the mask. A group's rows share one factorisation.
  Tensor solve(const Mask& mask) const;

  /// What each of `rows` explains of the wanted outputs' variance, if they are a solution.
  std::vector<double> explained_variances(const Tensor& rows) const;
  /// The variance of each wanted output.
  std::vector<double> wanted_variances() const;

  /// Rows in the layer's own units.
  Tensor to_weights(const Tensor& rows) const;

 private:
  /// rows H, plus the drift's products.
  Tensor pull_of(const Tensor& rows) const;

  const LayerStatistics& statistics_;
  /// [K]: what each input is divided by.
  std::vector<double> units_;
  Tensor hessian_;
  Tensor uncut_;
  /// Undefined if there is no drift.
  Tensor drift_products_;
  /// T H.
  Tensor pull_;
};

}  // namespace shflbw::prune
