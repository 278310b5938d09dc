#include <algorithm>

#include <fnmatch.h>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/layers/module.h>
#include <shflbw/prune/plan.h>

namespace shflbw {
namespace {

constexpr int64_t kTallestVector = 1024;

void check_sparsity(double sparsity, std::string_view where) {
  if (sparsity >= 0 && sparsity < 1) return;
  const std::string hint =
      sparsity > 1 && sparsity < 100 ? fmt::format("; did you mean {:g}?", sparsity / 100) : "";
  fail_input("{}the sparsity must be at least 0 and below 1, not {:g}{}", where, sparsity, hint);
}

void check_vector(int64_t vector, std::string_view where) {
  if (vector >= 1 && vector <= kTallestVector) return;
  fail_input("{}the vector must have 1 to {} rows, not {}", where, kTallestVector, vector);
}

void check_settings(const PruneConfig& config) {
  check_sparsity(config.sparsity, "");
  check_vector(config.vector, "");
  for (const LayerRule& rule : config.layers) {
    const std::string where = fmt::format("in the layer rule '{}', ", rule.match);
    if (rule.sparsity) check_sparsity(*rule.sparsity, where);
    if (rule.vector) check_vector(*rule.vector, where);
  }
  if (!(config.min_density >= 0 && config.min_density < 1)) {
    fail_input("min_density must be at least 0 and below 1, not {:g}", config.min_density);
  }
  if (!(config.refit_damping > 0)) {
    fail_input("refit_damping must be positive, not {:g}", config.refit_damping);
  }
  if (config.calibration_batches < 1) {
    fail_input("calibration_batches must be at least 1, not {}", config.calibration_batches);
  }
}

/// Whether the rule asks for layers that are dense by default, by matching nothing else.
bool singles_out(const LayerRule& rule, const std::vector<PrunableLayer>& layers) {
  return std::ranges::none_of(layers, [&](const PrunableLayer& layer) {
    return layer.pruned_by_default && layer.matches(rule.match);
  });
}

PlannedLayer plan_layer(const PrunableLayer& layer, const std::vector<PrunableLayer>& layers,
                        const PruneConfig& config) {
  PlannedLayer planned{layer,
                       {config.pattern, config.vector, config.sparsity, config.search,
                        derive_seed(config.seed, layer.name)}};
  bool wanted = layer.pruned_by_default;
  const LayerRule* sparsity_rule = nullptr;
  for (const LayerRule& rule : config.layers) {
    if (!layer.matches(rule.match)) continue;
    wanted = wanted || singles_out(rule, layers);
    planned.spec.pattern = rule.pattern.value_or(planned.spec.pattern);
    planned.spec.vector = rule.vector.value_or(planned.spec.vector);
    planned.spec.sparsity = rule.sparsity.value_or(planned.spec.sparsity);
    if (rule.sparsity) sparsity_rule = &rule;
  }

  if (!wanted) {
    planned.dense_reason = "dense by default; a rule that names it would prune it";
  } else if (element_count(layer.shape) == 0) {
    planned.dense_reason = "it is empty";
  } else if (planned.spec.sparsity == 0) {
    planned.dense_reason = sparsity_rule == nullptr
                               ? "the sparsity is 0"
                               : fmt::format("left dense by '{}'", sparsity_rule->match);
  }
  if (!planned.dense_reason.empty()) {
    planned.spec.sparsity = 0;
    return planned;
  }

  const bool two_of_four = planned.spec.pattern == Pattern::kTwoOfFour;
  if (two_of_four && planned.spec.sparsity != 0.5) {
    fail_input("the 2:4 pattern prunes half of a layer, but '{}' is to have sparsity {:g}; set 0.5",
               layer.name, planned.spec.sparsity);
  }
  planned.shares_threshold =
      config.allocation != Allocation::kUniform && sparsity_rule == nullptr && !two_of_four;
  return planned;
}

bool asks_for_sparsity(const PruneConfig& config) {
  return config.sparsity > 0 || std::ranges::any_of(config.layers, [](const LayerRule& rule) {
           return rule.sparsity.value_or(0) > 0;
         });
}

}  // namespace

bool glob_matches(const std::string& glob, const std::string& name) {
  return glob == name || fnmatch(glob.c_str(), name.c_str(), 0) == 0 ||
         fnmatch((glob + ".*").c_str(), name.c_str(), 0) == 0;
}

bool PrunableLayer::matches(const std::string& glob) const {
  return glob_matches(glob, name) || std::ranges::any_of(aliases, [&](const std::string& alias) {
           return glob_matches(glob, alias);
         });
}

void check_matches(const std::string& glob, const std::vector<PrunableLayer>& layers) {
  if (std::ranges::any_of(layers, [&](const auto& layer) { return layer.matches(glob); })) return;
  // A glob is compared with the names in each form that it may have been meant to have.
  std::vector<std::string> known;
  const auto add_forms = [&](const std::string& name) {
    known.push_back(name);
    for (size_t dot = name.find('.'); dot != std::string::npos; dot = name.find('.', dot + 1)) {
      known.push_back(name.substr(0, dot) + (glob.ends_with('*') ? ".*" : ""));
      if (glob.starts_with('*')) known.push_back("*" + name.substr(dot));
    }
  };
  for (const PrunableLayer& layer : layers) {
    add_forms(layer.name);
    std::ranges::for_each(layer.aliases, add_forms);
  }
  std::ranges::sort(known);
  known.erase(std::ranges::unique(known).begin(), known.end());
  std::string hint = did_you_mean(glob, known);
  if (hint.empty() && !layers.empty()) {
    hint = fmt::format("; names look like '{}'", layers[layers.size() / 2].name);
  }
  fail_input("'{}' matches no weight that can be pruned{}", glob, hint);
}

PrunePlan make_plan(const std::vector<PrunableLayer>& layers, const PruneConfig& config) {
  check_settings(config);
  for (const LayerRule& rule : config.layers) check_matches(rule.match, layers);
  PrunePlan plan;
  for (const PrunableLayer& layer : layers) plan.push_back(plan_layer(layer, layers, config));
  if (asks_for_sparsity(config) && std::ranges::none_of(plan, &PlannedLayer::is_pruned)) {
    fail_input("nothing would be pruned: {}",
               plan.empty() ? "there is no weight to prune"
                            : fmt::format("every weight stays dense ('{}': {})", plan.back().name,
                                          plan.back().dense_reason));
  }
  return plan;
}

std::vector<PrunableLayer> prunable_layers(const Module& model) {
  std::vector<PrunableLayer> layers;
  for (const auto& [name, weight, aliases] : model.weights()) {
    layers.push_back({name, aliases, weight->value().shape(), weight->pruned_by_default()});
  }
  return layers;
}

PrunePlan make_plan(const Module& model, const PruneConfig& config) {
  return make_plan(prunable_layers(model), config);
}

void select_layers(PruneConfig& config, const std::vector<PrunableLayer>& layers,
                   const std::vector<std::string>& include,
                   const std::vector<std::string>& exclude) {
  for (const std::string& glob : include) config.layers.push_back({glob});
  for (const PrunableLayer& layer : layers) {
    const auto matches = [&](const std::string& glob) { return layer.matches(glob); };
    if (!include.empty() && std::ranges::none_of(include, matches))
      config.layers.push_back({layer.name, 0});
  }
  for (const std::string& glob : exclude) config.layers.push_back({glob, 0});
}

}  // namespace shflbw
