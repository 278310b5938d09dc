#pragma once

#include <shflbw/core/autograd.h>

namespace shflbw {

/// sum(direction * tanh(query + key)) for queries [B, T, D], keys [B, S, D] and direction [D], as
/// the scores of one head, [B, 1, T, S]. The [B, T, S, D] sum is never stored.
Variable additive_scores(const Variable& queries, const Variable& keys, const Variable& direction);

/// `vector` [D] rescaled to the norm `length` [1].
Variable with_norm(const Variable& vector, const Variable& length);

}  // namespace shflbw
