#pragma once

#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

/// The inverse of a positive definite matrix A, held as the lower triangle X with A^-1 = X^T X.
/// Nearly all the work is matrix products, which run on the tuned kernels and Eigen's do not.
class InverseFactor {
 public:
  /// Overwrites the host [N, N] `matrix`, and keeps it. One that is not positive definite, as far
  /// as f32 can tell, is an InputError.
  explicit InverseFactor(Tensor matrix);

  /// rows [R, N] times A^-1.
  Tensor solve(const Tensor& rows) const;
  /// The diagonal of A^-1.
  std::vector<float> diagonal() const;

 private:
  /// `count` rows, N apart, times the first `size` rows and columns of X^T or of X: [count, size].
  Tensor times_transpose(float* rows, int64_t count, int64_t size) const;
  Tensor times_factor(const Tensor& rows) const;
  void extend(int64_t done, int64_t count);

  Tensor factor_;
  int64_t size_;
};

}  // namespace shflbw::prune
