#pragma once

// A layer is fitted as one matrix and a bias, with any batch norm folded in.

#include <optional>

#include <shflbw/layers/norm.h>
#include <shflbw/prune/reconstruct.h>

namespace shflbw::prune {

/// A layer as the model holds it. The tensors are on the host.
struct LayerValues {
  /// [M, K].
  Tensor matrix;
  /// Whether it has a bias that a fit may change.
  bool has_bias = false;
  /// What the bias and a batch norm after the product do together, if there is such a norm.
  std::optional<ChannelAffine> norm;
  float norm_epsilon = kBatchNormEpsilon;
  /// The mask whose row groups a search starts from.
  std::optional<Mask> previous;
};

/// What a cut makes of a layer. An undefined tensor changes nothing.
struct LayerUpdate {
  Mask mask;
  /// [M, K].
  Tensor matrix = {};
  /// [M], to be added to the bias.
  Tensor bias_change = {};
  /// [4, M]: a batch norm's gains, shifts, means and variances, for the product without a bias.
  Tensor norm = {};
};

/// [M, K].
Tensor folded_matrix(const LayerValues& layer);

/// It points into `layer`.
ReconstructOptions options_for(const LayerValues& layer, double damping);

/// Makes the layer compute `fitted`, the reconstruction of its folded matrix from `statistics`. A
/// batch norm gets the statistics of the new product, so that training goes on from the same
/// function as evaluation.
LayerUpdate unfold(const LayerValues& layer, const Reconstruction& fitted,
                   const LayerStatistics& statistics);

}  // namespace shflbw::prune
