#pragma once

// Fitting the weights that survive a cut to what the layer computed before it.

#include <optional>

#include <shflbw/core/conv_geometry.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/mask.h>

namespace shflbw {

/// Accumulates X^T X over the inputs of a layer, where a row of X is what one row of the M x K
/// weight is multiplied by: a token's features, or a patch in the order channel, y, x.
class InputGram {
 public:
  InputGram(int64_t columns, std::optional<ConvGeometry> convolution);

  /// Takes [..., K] or images [N, H, W, C], from any device. A large input is sampled.
  void add(const Tensor& input);
  /// Host [K, K].
  const Tensor& matrix() const { return matrix_; }

 private:
  Tensor matrix_;
  std::optional<ConvGeometry> convolution_;
  Random random_{0};
};

/// The W' that is zero outside `mask` and minimises |X W'^T - X W^T|^2 + r |W' - W|^2, where r is
/// `damping` times the mean of the diagonal of `gram` = X^T X. All tensors are on the host, and W'
/// has the shape of `weight`.
Tensor refit_weight(const Tensor& weight, const Mask& mask, const Tensor& gram, double damping);

}  // namespace shflbw
