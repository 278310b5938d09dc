#pragma once

#include <compare>

#include <shflbw/kernels/shape.h>

namespace shflbw {

/// A window sliding over zero-padded images, which are [N, H, W, C] throughout the engine.
struct ConvGeometry {
  int64_t kernel_height = 1;
  int64_t kernel_width = 1;
  int64_t stride = 1;
  int64_t padding = 0;

  constexpr int64_t output_height(int64_t height) const {
    return (height + 2 * padding - kernel_height) / stride + 1;
  }
  constexpr int64_t output_width(int64_t width) const {
    return (width + 2 * padding - kernel_width) / stride + 1;
  }
  /// Throws unless `input` is a batch of images that the window fits.
  Shape output_shape(const Shape& input, int64_t channels) const;

  auto operator<=>(const ConvGeometry&) const = default;
};

}  // namespace shflbw
