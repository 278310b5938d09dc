#pragma once

// The update rules, in place and on any device. They equal PyTorch's.

#include <shflbw/core/tensor.h>

namespace shflbw {

struct SgdStep {
  float rate;
  float weight_decay;
  float momentum;
  bool nesterov;

  void apply(const Tensor& value, const Tensor& grad, const Tensor& velocity) const;
};

struct AdamStep {
  double rate;
  double weight_decay;
  /// AdamW: the decay shrinks the value and stays out of the moments.
  bool decoupled;
  double beta1;
  double beta2;
  double epsilon;
  /// 1 at the first update.
  int64_t number;

  /// If `entry_steps` is defined, it counts each entry's own updates, in place of `number`.
  void apply(const Tensor& value, const Tensor& grad, const Tensor& mean, const Tensor& mean_square,
             const Tensor& entry_steps = {}) const;
};

}  // namespace shflbw
