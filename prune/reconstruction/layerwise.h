#pragma once

// Reconstruction of a model's layers, one after another in the order in which they run.

#include <vector>

#include <shflbw/prune/pruner.h>

namespace shflbw::prune {

/// Gives each layer a mask of its spec, and new values under which the model as cut so far comes
/// closest to the model as it was. Layers that cannot be fitted or do not run are cut by magnitude.
void reconstruct_layers(const Pruner& pruner, const Targets& layers,
                        const std::vector<MaskSpec>& specs);

/// The sparsities at which `layers` lose the share `sparsity` of their multiply-adds with the least
/// error. A layer whose error cannot be measured gets `sparsity` itself.
std::vector<double> allocate_by_compute(const Pruner& pruner, const Targets& layers);

}  // namespace shflbw::prune
