#pragma once

#include <optional>
#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/layers/weight.h>
#include <shflbw/prune/plan.h>

namespace shflbw::prune {

/// A layer that the plan prunes.
struct Target : PlannedLayer {
  Weight* weight = nullptr;
  /// While the weight is dense, the mask that its next search starts from.
  std::optional<Mask> remembered;

  /// The mask that the next search starts from, or null.
  const Mask* last_mask() const { return remembered ? &*remembered : weight->mask(); }
  /// Masks the weight, or makes it dense and remembers the mask that it had.
  void impose(Mask mask);
  void release();
};

using Targets = std::vector<Target*>;

std::vector<Weight*> weights_of(const Targets& layers);
/// Gives all ranks the mask that `owner` found for the layer.
void broadcast_mask(Mask& mask, const PlannedLayer& layer, int owner, Ranks& ranks);

}  // namespace shflbw::prune
