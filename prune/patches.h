#pragma once

#include <optional>
#include <span>

#include <shflbw/core/conv_geometry.h>
#include <shflbw/core/tensor.h>

namespace shflbw::prune {

/// A layer's input as what the rows of its M x K weight are multiplied by at each position: a
/// token's features, or a patch in the order channel, y, x.
class Patches {
 public:
  /// Takes [..., K] or images [N, H, W, C], from any device.
  Patches(const Tensor& input, const std::optional<ConvGeometry>& convolution);

  int64_t count() const;
  /// K.
  int64_t width() const;
  /// Host [positions, K]. Positions count the rows of the layer's output.
  Tensor at(std::span<const int64_t> positions) const;

 private:
  void copy_patch(int64_t position, float* patch) const;

  // A linear layer is a 1 x 1 convolution of one-pixel images.
  ConvGeometry geometry_;
  Tensor images_;
};

}  // namespace shflbw::prune
