#pragma once

#include <stdexcept>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

struct NotPositiveDefinite : std::runtime_error {
  NotPositiveDefinite() : std::runtime_error("a matrix is not positive definite in f32") {}
};

/// The inverse of a positive definite matrix A, held as the lower triangle X with A^-1 = X^T X.
/// Nearly all the work is matrix products, which run on the tuned kernels and Eigen's do not.
class InverseFactor {
 public:
  /// Overwrites the host [N, N] `matrix`, and keeps it. Only its lower triangle is read. May throw
  /// NotPositiveDefinite.
  explicit InverseFactor(Tensor matrix);

  /// rows [R, N] times A^-1.
  Tensor solve(const Tensor& rows) const;
  /// A^-1 itself.
  Tensor inverse() const;

 private:
  /// `count` rows, N apart, times the first `size` rows and columns of X^T or of X: [count, size].
  Tensor times_transpose(float* rows, int64_t count, int64_t size) const;
  Tensor times_factor(const Tensor& rows) const;
  void extend(int64_t done, int64_t count);

  Tensor factor_;
  int64_t size_;
};

}  // namespace shflbw::prune
