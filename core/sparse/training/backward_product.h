#pragma once

#include <shflbw/core/sparse/cpu/strip_matrix.h>
#include <shflbw/core/sparse/cpu/window_plan.h>
#include <shflbw/core/training_kernel.h>

namespace shflbw::cpu {

/// Both gradients of a product with at least one token, in one pass over the output's gradient.
/// `input_shape` is the forward pass's, and `window` its plan, which is null for a pointwise
/// weight.
void multiply_backward(const Simd& simd, const StripMatrix& weight, const Shape& input_shape,
                       const WindowPlan* window, const ProductGradients& gradients);

}  // namespace shflbw::cpu
