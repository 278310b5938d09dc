#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

/// Normalises each row of x [..., D], with epsilon 1e-5. Weight and bias are [D].
Variable layer_norm(const Variable& x, const Variable& weight, const Variable& bias);

/// The same without gradients, from any layout into a PackedKernel::input_layout.
Tensor layer_norm_into(Layout layout, const Tensor& x, const Tensor& weight, const Tensor& bias);

}  // namespace shflbw
