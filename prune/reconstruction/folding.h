#pragma once

// A layer as one matrix and a bias, with any batch norm folded in, which is how it is fitted.

#include <shflbw/layers/affine.h>
#include <shflbw/prune/reconstruct.h>

namespace shflbw::prune {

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
