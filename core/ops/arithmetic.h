#pragma once

#include <shflbw/core/autograd.h>
#include <shflbw/core/packed_kernel.h>

namespace shflbw {

/// a_scale * a + b_scale * b, for equal shapes.
Variable add(const Variable& a, const Variable& b, float a_scale = 1, float b_scale = 1);

/// The sum of a * b over all entries, as a scalar.
Variable dot(const Variable& a, const Variable& b);

Variable activate(const Variable& x, Activation activation);

/// Zeroes a share `rate` of x, rescales the rest and adds `residual` if it is defined. Each call
/// with a positive rate takes one draw from dropout_random().
Variable dropout(const Variable& x, float rate, const Variable& residual = {});

}  // namespace shflbw
