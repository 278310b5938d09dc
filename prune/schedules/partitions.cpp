#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/layers/module.h>
#include <shflbw/prune/schedules/partitions.h>

namespace shflbw::prune {
namespace {

using Partitions = std::vector<std::vector<std::string>>;

/// The indices of the listed partitions that have a glob for the layer.
std::vector<int64_t> claimants(const Partitions& globs, const PrunableLayer& layer) {
  std::vector<int64_t> found;
  for (int64_t i = 0; i < std::ssize(globs); ++i) {
    if (std::ranges::any_of(globs[i],
                            [&](const std::string& glob) { return layer.matches(glob); })) {
      found.push_back(i);
    }
  }
  return found;
}

Partitions listed_partitions(const Partitions& globs, const PrunePlan& plan) {
  const std::vector<PrunableLayer> layers(plan.begin(), plan.end());
  for (const auto& partition : globs) {
    for (const std::string& glob : partition) check_matches(glob, layers);
  }
  Partitions partitions(globs.size());
  for (const PlannedLayer& layer : plan) {
    if (!layer.is_pruned()) continue;
    const std::vector<int64_t> found = claimants(globs, layer);
    if (found.empty()) fail_input("'{}' is pruned but in no partition; add it to one", layer.name);
    if (found.size() > 1) {
      fail_input("'{}' is in partitions {} and {}; a layer can be in only one", layer.name,
                 found[0] + 1, found[1] + 1);
    }
    partitions[found[0]].push_back(layer.name);
  }
  for (size_t i = 0; i < partitions.size(); ++i) {
    if (partitions[i].empty()) fail_input("partition {} holds no pruned layer; remove it", i + 1);
  }
  return partitions;
}

Partitions balanced_partitions(int64_t count, PrunePlan layers) {
  std::erase_if(layers, [](const PlannedLayer& layer) { return !layer.is_pruned(); });
  if (count < 1 || count > std::ssize(layers)) {
    fail_input("cannot make {} partitions of {} pruned layers", count, layers.size());
  }
  int64_t unplaced = 0;
  for (const PlannedLayer& layer : layers) unplaced += element_count(layer.shape);

  Partitions partitions;
  auto next = layers.begin();
  for (int64_t left = count; left > 0; --left) {
    // Take layers while that brings the size nearer to an equal share of what is left.
    const int64_t share = unplaced / left;
    std::vector<std::string>& partition = partitions.emplace_back();
    for (int64_t size = 0; layers.end() - next >= left; ++next) {
      const int64_t added = element_count(next->shape);
      if (size > 0 && size + added / 2 > share) break;
      partition.push_back(next->name);
      size += added;
      unplaced -= added;
    }
  }
  return partitions;
}

/// "rnn.weight_ih_l0" for "rnn.bias_ih_l0"; empty for a name that is not a bias's.
std::string weight_beside(std::string name) {
  constexpr std::string_view kBias = "bias";
  const size_t at = name.rfind(kBias);
  return at == std::string::npos ? "" : name.replace(at, kBias.size(), "weight");
}

}  // namespace

Partitions partition_layers(const GrowAndPruneConfig& config, const PrunePlan& plan) {
  return config.partitions.empty() ? balanced_partitions(config.partition_count, plan)
                                   : listed_partitions(config.partitions, plan);
}

std::map<std::string, int64_t> tensor_owners(const GrowAndPruneConfig& config, PruneMethod method,
                                             const PrunePlan& plan, const Module& model) {
  std::map<std::string, int64_t> owners;
  const Partitions partitions = partition_layers(config, plan);
  for (int64_t i = 0; i < std::ssize(partitions); ++i) {
    for (const std::string& name : partitions[i]) owners[name] = i;
  }
  int64_t preceding = 0;
  for (const Named<Parameter>& parameter : model.parameters()) {
    if (owners.contains(parameter.name)) {
      preceding = owners[parameter.name];
      continue;
    }
    const auto weight = owners.find(weight_beside(parameter.name));
    if (method == PruneMethod::kReconstruct && weight != owners.end()) {
      owners[parameter.name] = weight->second;
      continue;
    }
    const std::vector<int64_t> found =
        claimants(config.partitions, {parameter.name, parameter.aliases});
    owners[parameter.name] = found.empty() ? preceding : found.front();
  }
  return owners;
}

}  // namespace shflbw::prune
