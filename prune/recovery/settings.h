#pragma once

// Recovery trains a cut model towards the dense one. The program and the Python package each take
// the steps in their own framework, by these settings. prune/README.md explains them.

#include <shflbw/optim/optimizer.h>

namespace shflbw::prune {

/// Adam's peak rate, which step_scales multiplies.
inline constexpr double kRecoveryRate = 2e-3;
inline constexpr OptimizerConfig kRecoveryOptimizer = {
    .kind = OptimizerConfig::Kind::kAdam, .beta2 = 0.99, .epsilon = 1e-12};

/// It softens both models' predictions in the loss. A batch has few examples but many tokens, so
/// the logits of whole examples must tell more than their top classes.
constexpr float recovery_temperature(bool has_token_logits) {
  return has_token_logits ? 2 : 8;
}

/// Of each block's output towards the dense model's; see pulled_towards.
inline constexpr float kPullStrength = 2;

/// The share of the peak rate at a step, counted from 0.
double recovery_rate_factor(int64_t step, int64_t steps);

/// What Adam's step is multiplied by, for each entry of a host f32 parameter. A row then changes
/// its output by about the same share whatever its size and length, and a dead one stays dead.
Tensor step_scales(const Tensor& parameter);

}  // namespace shflbw::prune
