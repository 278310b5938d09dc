#pragma once

#include <span>

#include <shflbw/prune/schedule.h>

namespace shflbw {

struct Update {
  int64_t step = 0;
  double learning_rate = 0;
  /// 0 turns clipping off.
  double clip_norm = 0;
};

/// All of a training step after the backward pass, in the order that Schedule describes. Returns
/// the gradient's norm before clipping, and changes no weight unless that is finite.
double update_weights(const Update& update, std::span<const Named<Weight>> weights,
                      Optimizer& optimizer, Schedule& schedule);

}  // namespace shflbw
