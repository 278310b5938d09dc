#pragma once

// Which weights a PruneConfig prunes, and how far.

#include <string>
#include <vector>

#include <shflbw/prune/search.h>

namespace shflbw {

class Module;

/// A weight that could be pruned. A tied one is listed once.
struct PrunableLayer {
  std::string name;
  std::vector<std::string> aliases;
  Shape shape;
  /// If false, only a rule that matches no layer of the other kind reaches it: "fc" prunes a
  /// classifier, "*" does not.
  bool pruned_by_default = true;

  /// Whether glob_matches its name or an alias.
  bool matches(const std::string& glob) const;
};

struct PlannedLayer : PrunableLayer {
  /// What to pass to search_mask, with a seed derived from the name. Sparsity 0 means dense.
  MaskSpec spec;
  /// Whether a global or compute allocation decides the sparsity; spec's is then the mean.
  bool shares_threshold = false;
  /// Why the layer stays dense; empty if it is pruned.
  std::string dense_reason;

  bool is_pruned() const { return spec.sparsity > 0; }
};

/// Every layer, pruned or not, in the order given.
using PrunePlan = std::vector<PlannedLayer>;

/// Throws an InputError for a setting out of range, for a rule that matches nothing (listing near
/// names), and if some sparsity is asked for but no layer would be pruned.
PrunePlan make_plan(const std::vector<PrunableLayer>& layers, const PruneConfig& config);
/// Reads only names and shapes, so the model need not be initialised.
PrunePlan make_plan(const Module& model, const PruneConfig& config);

/// Adds the rules that prune only what `include` matches, if it lists anything, and nothing that
/// `exclude` matches. They give no layer a sparsity of its own, so an allocation covers them all.
void select_layers(PruneConfig& config, const std::vector<PrunableLayer>& layers,
                   const std::vector<std::string>& include,
                   const std::vector<std::string>& exclude);

std::vector<PrunableLayer> prunable_layers(const Module& model);

/// Whether `glob` matches `name` or a module that holds it: "layer1", "layer1.*" and "*.conv1" all
/// match "layer1.0.conv1.weight". A name always matches itself, whatever characters it has.
bool glob_matches(const std::string& glob, const std::string& name);
/// Throws an InputError that lists near names unless `glob` matches one of the layers.
void check_matches(const std::string& glob, const std::vector<PrunableLayer>& layers);

}  // namespace shflbw
