#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

/// x [..., K] times the transpose of weight [M, K], plus bias [M] if that is defined.
Variable linear(const Variable& x, const Variable& weight, const Variable& bias = {});

}  // namespace shflbw
