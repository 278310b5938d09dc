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

/// Makes the weights compact where that pays, and their moments with them. Returns how many are
/// compact. A step may follow, but nothing that reads the weights.
int compact_weights(std::span<const Named<Weight>> weights, Optimizer& optimizer);
/// Undoes that, exactly.
void expand_weights(std::span<const Named<Weight>> weights, Optimizer& optimizer);

/// All of a training step after the backward pass, in the order that Schedule describes. Returns
/// the gradient's norm before clipping, and changes no weight unless that is finite.
double update_weights(const Update& update, std::span<const Named<Weight>> weights,
                      Optimizer& optimizer, Schedule& schedule);

}  // namespace shflbw
