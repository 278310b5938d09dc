#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

/// The cross-entropy of logits [..., C] against i32 labels [...], summed over the labels that are
/// not negative. `smoothing` spreads that share of each label over all classes, as PyTorch does.
Variable cross_entropy(const Variable& logits, const Tensor& labels, float smoothing = 0);

/// temperature^2 * KL(teacher || student) between the softened distributions, summed likewise.
Variable distillation_loss(const Variable& logits, const Tensor& teacher_logits,
                           const Tensor& labels, float temperature);

}  // namespace shflbw
