#pragma once

#include <optional>

#include <shflbw/kernels/conv_geometry.h>

namespace shflbw {

/// The extents of a packed M x K weight, and the checks that all kernels share.
struct ProductShape {
  /// Throws unless the window fits the weight. A filter's columns run over (channel, y, x).
  ProductShape(int64_t row_count, int64_t column_count, std::optional<ConvGeometry> window);

  /// Entries of the window; 1 for a linear layer.
  int64_t taps() const {
    return convolution ? convolution->kernel_height * convolution->kernel_width : 1;
  }
  /// The input's last extent.
  int64_t channels() const { return columns / taps(); }
  /// Whether each output token reads one input token, as in a linear layer or a plain 1x1 filter.
  bool is_pointwise() const { return convolution.value_or(ConvGeometry{}) == ConvGeometry{}; }

  /// Throws unless the input fits.
  Shape output_shape(const Shape& input) const;
  /// Throws unless there are `count` = 0 of something, or one for each row.
  void require_for_each_row(int64_t count, const char* what) const;

  int64_t rows;
  int64_t columns;
  std::optional<ConvGeometry> convolution;
};

}  // namespace shflbw
