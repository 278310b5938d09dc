#pragma once

// The two drivers, which stage the input, share the work among threads and call the inner loops.
// Both start each sum from the bias and add the columns in order, so a result does not depend on
// the driver, the other tokens or the thread count.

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
};

/// For a pointwise weight. The result is plain.
Tensor multiply_few_tokens(const Product& product);

/// `window` is null for a pointwise weight.
Tensor multiply_panels(const Product& product, const WindowPlan* window);

}  // namespace shflbw::cpu
