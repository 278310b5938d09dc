#include <algorithm>
#include <span>

#include <shflbw/core/check.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/train/loop/run_folder.h>
#include <shflbw/train/plan/prune_config.h>
#include <shflbw/train/plan/run_config.h>
#include <shflbw/train/sweep/plan.h>

namespace shflbw {
namespace {

using Overrides = std::vector<std::string>;

RunRequest with_overrides(RunRequest request, const Overrides& more) {
  request.overrides.insert(request.overrides.end(), more.begin(), more.end());
  return request;
}

RunConfig config_of(const RunRequest& request) {
  return read_run_config(Config::load(request.config, request.overrides));
}

/// The override that leaves a run with these stages.
std::string only_stages(std::span<const StageConfig> stages) {
  Json list = Json::list();
  for (const StageConfig& stage : stages) list.push(stage.resolved);
  return "stages=" + list.dump();
}

/// Refuses a config in which no stage prunes.
size_t stages_before_pruning(const RunConfig& config, const RunRequest& request) {
  const int64_t count = config.dense_stage_count();
  if (count == std::ssize(config.stages)) {
    fail_input("{}: a sweep needs a stage that prunes, such as {{type: prune}}",
               request.config.string());
  }
  return count;
}

SweepVariant variant_of(const std::string& name, const PruneConfig& prune) {
  const auto prunes = [](const LayerRule& rule) { return rule.sparsity.value_or(0) > 0; };
  if (prune.sparsity == 0 && std::ranges::none_of(prune.layers, prunes)) return {name};
  const std::string search = spelling_in(search_choices(), prune.search);
  return {name, std::string(to_string(prune.pattern)),
          has_sparse_kernel(prune.pattern) ? prune.vector : 0,
          prune.pattern == Pattern::kShflBw ? search : "", prune.sparsity};
}

std::string folder_name(const SweepVariant& variant, uint64_t seed) {
  std::string name = fmt::format("{} s{:g} seed{}", variant.method(), 100 * variant.sparsity, seed);
  std::erase(name, '=');
  std::ranges::replace(name, ' ', '_');
  std::ranges::replace(name, ':', '-');
  return name;
}

SweepRun plan_dense_run(const RunRequest& sweep, std::span<const StageConfig> stages) {
  RunRequest request = with_overrides(sweep, {only_stages(stages), "prune=null"});
  request.out /= "dense";
  return {request, config_of(request).resolved_yaml};
}

/// `request` is the sweep's with the cell's own overrides.
SweepCell plan_cell(RunRequest request, const std::string& name, const SweepPlan& plan) {
  RunConfig config = config_of(request);
  const size_t dense_stages = stages_before_pruning(config, request);
  if (plan.dense) {
    const std::string dense = absolute(RunFolder(plan.dense->request.out).model()).string();
    request = with_overrides(request, {only_stages(std::span(config.stages).subspan(dense_stages)),
                                       "model.init=" + Json(dense).dump(), "model.init_part=null"});
    config = config_of(request);
  }
  // A stage's own settings win over the grid's, so the last cut says what the cell is.
  SweepVariant variant;
  for (const StageConfig& stage : config.stages) {
    if (stage.schedule) variant = variant_of(name, stage.prune);
  }
  request.out /= folder_name(variant, config.seed);
  return {variant, config.seed, {request, config.resolved_yaml}};
}

/// Within a grid, a setting that a pattern ignores gives the same cell again, which is dropped.
void add_cells(SweepPlan& plan, const RunRequest& sweep, const SweepGrid& grid) {
  const int64_t earlier_cells = std::ssize(plan.cells);
  for (const Overrides& combination : grid.combinations) {
    SweepCell cell = plan_cell(with_overrides(sweep, combination), grid.name, plan);
    const auto twin = std::ranges::find_if(plan.cells, [&](const SweepCell& other) {
      return other.run.request.out == cell.run.request.out;
    });
    if (twin == plan.cells.end()) {
      plan.cells.push_back(std::move(cell));
    } else if (twin - plan.cells.begin() < earlier_cells &&
               twin->run.resolved_yaml != cell.run.resolved_yaml) {
      fail_input("an earlier grid also has {}, with other settings; give each grid a 'name'",
                 cell.run.request.out.filename().string());
    }
  }
}

}  // namespace

std::string SweepVariant::method() const {
  return fmt::format("{}{}{}{}", name.empty() ? "" : name + " ", pattern,
                     vector > 0 ? fmt::format(" V={}", vector) : "",
                     search.empty() ? "" : " " + search);
}

SweepPlan plan_sweep(const RunRequest& sweep) {
  const RunConfig config = config_of(sweep);
  if (config.sweep.empty()) {
    fail_input(
        "{}: 'sweep' is required, such as {{pattern: [vector, shfl-bw], sparsity: [0.8, 0.9]}}",
        sweep.config.string());
  }
  SweepPlan plan;
  if (const size_t count = stages_before_pruning(config, sweep); count > 0) {
    plan.dense = plan_dense_run(sweep, std::span(config.stages).first(count));
  }
  for (size_t i = 0; i < config.sweep.size(); ++i) {
    try {
      add_cells(plan, sweep, config.sweep[i]);
    } catch (const InputError& error) {
      fail_input("{}: in grid {} of 'sweep': {}", sweep.config.string(), i + 1, error.what());
    }
  }
  return plan;
}

}  // namespace shflbw
