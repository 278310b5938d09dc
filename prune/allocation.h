#pragma once

#include <vector>

#include <shflbw/prune/config.h>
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

/// The least that a compute allocation leaves of a layer.
double lowest_density(const PruneConfig& config);
/// If not, every layer gets the same sparsity.
bool has_room_to_allocate(const PruneConfig& config);

/// At about this sparsity, a sparse kernel is as fast as a dense one.
inline constexpr double kBreakEvenSparsity = 0.2;

struct PricedLayer {
  /// When it is dense.
  double multiply_adds = 0;
  /// From density 1 downwards.
  std::vector<ErrorPoint> curve;
};

/// Each layer's density, such that the share `density` of all multiply-adds stays and the errors
/// add up to the least for the time that is saved. No layer goes below the end of its curve. A
/// layer stays dense or loses at least kBreakEvenSparsity, even if a little less stays in all.
std::vector<double> share_by_error(const std::vector<PricedLayer>& layers, double density);

}  // namespace shflbw::prune
