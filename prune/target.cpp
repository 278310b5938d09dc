#include <algorithm>

#include <shflbw/prune/saved_state.h>
#include <shflbw/prune/target.h>

namespace shflbw::prune {

std::vector<Weight*> weights_of(const Targets& layers) {
  std::vector<Weight*> weights(layers.size());
  std::ranges::transform(layers, weights.begin(), &Target::weight);
  return weights;
}

void broadcast_mask(Mask& mask, const PlannedLayer& layer, int owner, Ranks& ranks) {
  if (ranks.rank() != owner) mask = blank_mask(layer);
  const Tensor row_order = Tensor::from(mask.row_order);
  const Tensor keep = Tensor::from(mask.keep);
  ranks.broadcast(row_order, owner);
  ranks.broadcast(keep, owner);
  mask.row_order = row_order.to_vector<int32_t>();
  mask.keep = keep.to_vector<uint8_t>();
}

void Target::impose(Mask mask) {
  weight->set_mask(std::move(mask));
  remembered.reset();
}

void Target::release() {
  const Mask* mask = weight->mask();
  if (mask == nullptr) return;
  // A mask from an earlier stage may be of another kind, which no search could start from.
  if (mask->pattern == spec.pattern && mask->vector == spec.group_rows()) remembered = *mask;
  weight->clear_mask();
}

}  // namespace shflbw::prune
