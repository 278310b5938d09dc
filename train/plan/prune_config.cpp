#include <shflbw/train/plan/prune_config.h>

namespace shflbw {
namespace {

constexpr Range kVectorRange = {1, 1024};
constexpr Range kCountRange = {1, 1e9};

LayerRule read_layer_rule(const Section& section) {
  LayerRule rule{.match = section.text("match", kRequired)};
  if (section.has("sparsity")) {
    rule.sparsity = section.share("sparsity", kRequired, Range::below_one());
  }
  if (section.has("pattern"))
    rule.pattern = section.choice("pattern", kRequired, pattern_choices());
  if (section.has("vector")) rule.vector = section.integer("vector", kRequired, kVectorRange);
  return rule;
}

/// A schedule acts every `interval` steps, or else `count` times in all.
void read_spacing(const Section& stage, const std::string& count_key, int64_t& count,
                  int64_t& interval) {
  if (stage.either(count_key, "interval") == "interval") {
    interval = stage.integer("interval", kRequired, kCountRange);
  } else {
    count = stage.integer(count_key, count, kCountRange);
  }
}

GradualConfig read_gradual(const Section& stage) {
  GradualConfig config;
  read_spacing(stage, "cuts", config.cuts, config.interval);
  config.ramp = stage.share("ramp", config.ramp, {0, 1, false});
  return config;
}

AdmmConfig read_admm(const Section& stage) {
  AdmmConfig config;
  read_spacing(stage, "rounds", config.rounds, config.interval);
  config.rho = stage.number("rho", config.rho, Range::positive());
  config.rho_growth = stage.number("rho_growth", config.rho_growth, Range::at_least(1));
  return config;
}

GrowAndPruneConfig read_grow_and_prune(const Section& stage) {
  using Mode = GrowAndPruneConfig::Mode;
  GrowAndPruneConfig config;
  config.mode = stage.choice<Mode>("mode", config.mode,
                                   {{"cyclic", Mode::kCyclic}, {"parallel", Mode::kParallel}});
  if (auto listed = stage.text_lists("partitions")) {
    config.partitions = std::move(*listed);
  } else {
    config.partition_count = stage.integer("partitions", config.partition_count, kCountRange);
  }
  read_spacing(stage, "rounds", config.rounds, config.interval);
  config.restart = stage.flag("restart", config.restart);
  return config;
}

}  // namespace

Choices<Pattern> pattern_choices() {
  Choices<Pattern> choices;
  for (const Pattern pattern : {Pattern::kShflBw, Pattern::kVector, Pattern::kBlock,
                                Pattern::kUnstructured, Pattern::kTwoOfFour}) {
    choices.emplace_back(to_string(pattern), pattern);
  }
  return choices;
}

Choices<Search> search_choices() {
  return {{"kmeans", Search::kKMeans}, {"refined", Search::kRefined}};
}

Choices<Allocation> allocation_choices() {
  return {{"uniform", Allocation::kUniform},
          {"global", Allocation::kGlobal},
          {"compute", Allocation::kCompute}};
}

Choices<PruneMethod> method_choices() {
  return {{"score", PruneMethod::kScore}, {"reconstruct", PruneMethod::kReconstruct}};
}

PruneConfig read_prune_config(const Section& section, PruneConfig defaults) {
  PruneConfig config = std::move(defaults);
  const bool inherits_dense_two_of_four =
      config.pattern == Pattern::kTwoOfFour && config.sparsity == 0;
  config.pattern = section.choice("pattern", config.pattern, pattern_choices());
  config.vector = section.integer("vector", config.vector, kVectorRange);
  // 2:4 means one half, so it replaces a sparsity that is only inherited, unless 2:4 was off there.
  if (config.pattern == Pattern::kTwoOfFour && !inherits_dense_two_of_four) config.sparsity = 0.5;
  config.sparsity = section.share("sparsity", config.sparsity, Range::below_one());
  if (section.has("layers")) config.layers.clear();
  for (const Section& rule : section.sections("layers")) {
    config.layers.push_back(read_layer_rule(rule));
  }
  config.allocation = section.choice("allocation", config.allocation, allocation_choices());
  config.min_density = section.share("min_density", config.min_density);
  config.method = section.choice("method", config.method, method_choices());
  config.search = section.choice("search", config.search, search_choices());
  config.score = section.choice<Score>(
      "score", config.score, {{"magnitude", Score::kMagnitude}, {"gradient", Score::kGradient}});
  config.refit = section.flag("refit", config.refit);
  config.refit_damping = section.number("refit_damping", config.refit_damping, Range::positive());
  config.calibration_batches =
      section.integer("calibration_batches", config.calibration_batches, kCountRange);
  return config;
}

std::optional<ScheduleConfig> read_schedule_config(const std::string& type, const Section& stage) {
  if (type == "prune") return OneShotConfig{};
  if (type == "gradual") return read_gradual(stage);
  if (type == "admm") return read_admm(stage);
  if (type == "grow_and_prune") return read_grow_and_prune(stage);
  return std::nullopt;
}

}  // namespace shflbw
