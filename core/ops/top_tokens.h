#pragma once

#include <shflbw/core/tensor.h>

namespace shflbw {

/// Each is [rows, count + 1].
struct TopTokens {
  Tensor ids;
  Tensor log_probabilities;
};

/// For each row of logits [rows, V], the `count` likeliest tokens that `penalties` [V] (0, or minus
/// infinity) allows, best first and ties by id, and then the token `always`. Probabilities are
/// over all V tokens. Places that no token can fill get minus infinity.
TopTokens top_tokens(const Tensor& logits, const Tensor& penalties, int64_t count, int32_t always);

}  // namespace shflbw
