#include <cmath>

#include <shflbw/train/loop/update.h>

namespace shflbw {

double update_weights(const Update& update, std::span<const Named<Weight>> weights,
                      Optimizer& optimizer, Schedule& schedule) {
  schedule.before_update(update.step);
  for (const Named<Weight>& weight : weights) weight.item->mask_gradient();
  const double norm = optimizer.clip_gradients(update.clip_norm);
  if (!std::isfinite(norm)) return norm;
  optimizer.step(update.learning_rate);
  optimizer.clear_gradients();
  for (const Named<Weight>& weight : weights) weight.item->mask_value();
  schedule.after_update(update.step);
  return norm;
}

}  // namespace shflbw
