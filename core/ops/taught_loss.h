#pragma once

// Defined in loss.cpp.

#include <shflbw/core/autograd.h>

namespace shflbw {

struct Teaching {
  /// Of the student's shape.
  Tensor logits;
  float temperature = 1;
  float share = 1;
};

/// (1 - share) * cross_entropy + share * distillation_loss, with one pass over the logits each way.
Variable taught_loss(const Variable& logits, const Tensor& labels, float smoothing,
                     const Teaching& teaching);

}  // namespace shflbw
