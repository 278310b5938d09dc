#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

/// Normalises each row of x [..., D], with epsilon 1e-5. Weight and bias are [D].
Variable layer_norm(const Variable& x, const Variable& weight, const Variable& bias);

}  // namespace shflbw
