#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

inline constexpr float kBatchNormEpsilon = 1e-5F;
inline constexpr float kBatchNormMomentum = 0.1F;

/// Each is [C].
struct BatchNormState {
  Variable weight;
  Variable bias;
  Tensor running_mean;
  Tensor running_variance;
};

/// Normalises x [..., C] per channel, adds `residual` if it is defined, then applies ReLU if asked.
/// In training it uses the batch's statistics and moves the running ones a tenth of the way there.
Variable batch_norm(const Variable& x, const BatchNormState& state, bool training,
                    bool relu = false, const Variable& residual = {});

/// Evaluation-mode batch norm as x * scale + shift.
struct ChannelAffine {
  Tensor scale;
  Tensor shift;
};
ChannelAffine fold_batch_norm(const BatchNormState& state);

}  // namespace shflbw
