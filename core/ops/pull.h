#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

/// Returns x [examples, ..., C] as it is. On the way back its gradient gains a pull towards
/// `target`, which is `strength` times as long as that gradient. The pull is x - target, with each
/// position weighted by its share of its example's squared gradient.
Variable pulled_towards(const Variable& x, const Tensor& target, float strength);

}  // namespace shflbw
