#pragma once

#include <map>
#include <string>
#include <vector>

#include <shflbw/prune/plan.h>

namespace shflbw::prune {

/// The names of the pruned layers in each Grow-and-Prune partition; none is empty. Throws an
/// InputError if the config's globs miss a layer, list one twice or match nothing.
std::vector<std::vector<std::string>> partition_layers(const GrowAndPruneConfig& config,
                                                       const PrunePlan& plan);

/// The partition that each of the model's tensors is taken from when copies are merged: the one
/// that prunes it, else the first whose globs match it, else that of the pruned layer before it.
/// Reconstruction fits a weight together with its bias, so that bias always goes with the weight.
std::map<std::string, int64_t> tensor_owners(const GrowAndPruneConfig& config, PruneMethod method,
                                             const PrunePlan& plan, const Module& model);

}  // namespace shflbw::prune
