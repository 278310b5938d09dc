#pragma once

#include <vector>

#include <shflbw/prune/reconstruct.h>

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

struct PricedLayer {
  /// When it is dense.
  double multiply_adds = 0;
  /// From density 1 downwards.
  std::vector<ErrorPoint> curve;
};

/// Each layer's density, such that the share `density` of all multiply-adds stays and the errors
/// add up to the least. No layer goes below the end of its curve.
std::vector<double> share_by_error(const std::vector<PricedLayer>& layers, double density);

}  // namespace shflbw::prune
