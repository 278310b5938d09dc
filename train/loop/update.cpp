#include <algorithm>
#include <cmath>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/training_kernel.h>
#include <shflbw/train/loop/update.h>

namespace shflbw {

// Whole weights and the activations of a step have blocks of other sizes, so each would lie idle
// beside the other unless memory is released between the two.

int compact_weights(std::span<const Named<Weight>> weights, Optimizer& optimizer) {
  int count = 0;
  bool has_freed = false;
  for (const Named<Weight>& weight : weights) {
    if (!weight.item->is_compact() && !weight.item->pays_to_compact()) continue;
    ++count;
    if (weight.item->is_compact()) continue;
    has_freed = true;
    weight.item->compact();
    optimizer.rebind(weight.name, weight.item->learned_variable(), [&](const Tensor& moment) {
      return weight.item->training_kernel()->kept_of(moment);
    });
  }
  if (has_freed) cpu::release_idle_memory();
  return count;
}

void expand_weights(std::span<const Named<Weight>> weights, Optimizer& optimizer) {
  if (std::ranges::any_of(weights, &Weight::is_compact, &Named<Weight>::item))
    cpu::release_idle_memory();
  for (const Named<Weight>& weight : weights) {
    const std::shared_ptr<TrainingKernel> kernel = weight.item->training_kernel();
    if (!kernel) continue;
    weight.item->expand();
    optimizer.rebind(weight.name, weight.item->variable(),
                     [&](const Tensor& moment) { return kernel->whole_of(moment); });
  }
}

double update_weights(const Update& update, std::span<const Named<Weight>> weights,
                      Optimizer& optimizer, Schedule& schedule) {
  schedule.before_update(update.step);
  for (const Named<Weight>& weight : weights) weight.item->mask_gradient();
  const double norm = optimizer.clip_gradients(update.clip_norm);
  if (!std::isfinite(norm)) return norm;
  optimizer.step(update.learning_rate);
  optimizer.clear_gradients();
  for (const Named<Weight>& weight : weights) weight.item->mask_value();
  if (schedule.cuts_after(update.step)) expand_weights(weights, optimizer);
  schedule.after_update(update.step);
  return norm;
}

}  // namespace shflbw
