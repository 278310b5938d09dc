#pragma once

// A layer as one matrix and a bias, with any batch norm folded in, which is how it is fitted.

#include <shflbw/layers/affine.h>
#include <shflbw/prune/reconstruct.h>

namespace shflbw::prune {

/// A copy of `weight` as a host [M, K] matrix, each row times its factor in `scales` [M].
Tensor folded_weight(const Tensor& weight, const Tensor& scales);

/// An [M, K] matrix without a bias, and the [M] tensors of the batch norm after it.
struct Unfolded {
  Tensor matrix;
  Tensor gains;
  Tensor shifts;
  Tensor means;
  Tensor variances;
};

/// Splits `fitted`, the reconstruction of the weight `before` with the norm `folded` into it.
Unfolded unfold_through_norm(const Tensor& before, const ChannelAffine& folded, float epsilon,
                             const Reconstruction& fitted, const LayerStatistics& statistics);

bool has_folded_bias(const Affine& layer);

/// Host [M, K].
Tensor folded_weight(const Affine& layer);

/// Makes the layer compute `fitted`, the reconstruction of its folded weight from `statistics`. A
/// batch norm gets the statistics of the new product, so that training goes on from the same
/// function as evaluation.
void unfold_into(const Affine& layer, const Reconstruction& fitted,
                 const LayerStatistics& statistics);

/// The live tensors that unfold_into may change.
std::vector<Tensor> tensors_of(const Affine& layer);

}  // namespace shflbw::prune
