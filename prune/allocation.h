#pragma once

#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

struct PooledLayer {
  /// On the host, finite and not negative.
  Tensor scores;
  /// The layer keeps at least this many entries.
  int64_t floor = 0;
};

struct LayerShare {
  int64_t kept = 0;
  bool held_by_floor = false;
};

/// Shares `budget` kept entries among layers by one threshold on their scores. Ties go to the
/// earlier layer.
std::vector<LayerShare> share_by_threshold(const std::vector<PooledLayer>& layers, int64_t budget);

}  // namespace shflbw::prune
