#pragma once

// The two drivers, which stage the input, share the work among threads and call the inner loops.
// Both start each sum from the bias and add the columns in order, so a result does not depend on
// the driver, the other tokens or the thread count.

#include <shflbw/core/sparse/cpu/division.h>
#include <shflbw/core/sparse/cpu/strip_matrix.h>
#include <shflbw/core/sparse/cpu/window_plan.h>

namespace shflbw::cpu {

/// One call of a packed kernel, with at least one token.
struct Product {
  const Simd& simd;
  const StripMatrix& weight;
  const Tensor& input;
  const Epilogue& epilogue;
  const Shape& output_shape;

  int64_t tokens() const { return element_count(output_shape) / weight.shape().rows; }
  /// Whether the input, the residual and the output are all read and written in the plain layout.
  bool is_plain() const { return !reads_panels() && ends_plain(); }
  /// A window is always stitched from panels.
  bool reads_panels() const {
    return !is_pointwise(weight.shape()) || input.layout() == simd.panel_width();
  }
  /// The epilogue is applied in the layout of the residual, unless the output keeps to panels.
  bool ends_plain() const {
    return !epilogue.keep_layout && epilogue.residual.layout() != simd.panel_width();
  }
};

/// For a pointwise weight. The result is plain.
Tensor multiply_few_tokens(const Product& product);

/// `window` is null for a pointwise weight.
Tensor multiply_panels(const Product& product, const WindowPlan* window, const Division& division);

}  // namespace shflbw::cpu
