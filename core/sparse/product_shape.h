#pragma once

#include <optional>

#include <shflbw/core/packed_kernel.h>

namespace shflbw {

/// The extents of a packed M x K weight, and the checks that all packed kernels share.
struct ProductShape {
  /// Throws unless the bias and the window of `spec` fit the weight.
  ProductShape(int64_t row_count, int64_t column_count, const PackSpec& spec);

  /// Entries of the window; 1 for a linear layer.
  int64_t taps() const {
    return convolution ? convolution->kernel_height * convolution->kernel_width : 1;
  }
  /// The input's last extent.
  int64_t channels() const { return columns / taps(); }

  /// Throws unless the input and the residual fit.
  Shape output_shape(const Tensor& input, const Epilogue& epilogue) const;

  int64_t rows;
  int64_t columns;
  std::optional<ConvGeometry> convolution;
};

}  // namespace shflbw
