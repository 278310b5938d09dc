#pragma once

#include <shflbw/kernels/math.h>

namespace shflbw {

/// log(sum(exp(value(i)))) over [0, count), inside a for_each_row functor.
template <class Lanes, class Value>
SHFLBW_HOST_DEVICE float log_sum_exp(Lanes lanes, int64_t count, Value value) {
  const float largest = lanes.max(count, value);
  return largest + logf(lanes.sum(count, [&](int64_t i) { return math::exp(value(i) - largest); }));
}

/// Writes the softmax of `count` scores, inside a for_each_row functor. `out` may be `scores`.
template <class Lanes>
SHFLBW_HOST_DEVICE void softmax_row(Lanes lanes, int64_t count, const float* scores, float* out) {
  const float largest = lanes.max(count, [&](int64_t i) { return scores[i]; });
  lanes.each(count, [&](int64_t i) { out[i] = math::exp(scores[i] - largest); });
  const float share = 1 / lanes.sum(count, [&](int64_t i) { return out[i]; });
  lanes.each(count, [&](int64_t i) { out[i] *= share; });
}

}  // namespace shflbw
