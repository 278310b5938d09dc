#include <algorithm>
#include <cmath>
#include <span>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/train/plan/run_plan.h>

namespace shflbw {
namespace {

void plan_length(StagePlan& stage, const Task& task) {
  const StageConfig& config = stage.config;
  stage.steps_per_epoch = ceil_div(task.batches_per_epoch(), config.update.accumulate);
  stage.steps = config.steps;
  if (config.epochs > 0) {
    const double steps = config.epochs * static_cast<double>(stage.steps_per_epoch);
    stage.steps = std::max<int64_t>(1, std::llround(steps));
  }
}

void check_stage_needs(const StagePlan& stage, const RunPlan& plan, const Task& task) {
  if (stage.config.validation.keep == ValidationConfig::Keep::kBest &&
      !task.has(Split::kValidation)) {
    fail_input("'validation.keep: best' needs validation data, and the section 'data' gives none");
  }
  if (stage.distills && !plan.has_dense_model) {
    fail_input(
        "{} needs a dense model: start with a train stage, or with dense weights in 'model.init'",
        stage.config.recovers() ? "it" : "'loss.distill'");
  }
  if (stage.config.recovers() && !stage.distills)
    fail_input("there is nothing to recover from yet; put it after a stage that prunes");
}

void drop_steps(RunPlan& plan, StagePlan& stage) {
  for (StagePlan& later : std::span(plan.stages).subspan(stage.index + 1))
    later.first_step -= stage.steps;
  plan.total_steps -= std::exchange(stage.steps, 0);
}

}  // namespace

const StagePlan* RunPlan::last_pruning_stage() const {
  const StagePlan* last = nullptr;
  for (const StagePlan& stage : stages) {
    if (!stage.layers.empty()) last = &stage;
  }
  return last;
}

PrunePlan RunPlan::final_layers() const {
  const StagePlan* last = last_pruning_stage();
  return last ? last->layers : PrunePlan();
}

RunPlan plan_run(const RunConfig& config, const Module& network, const Task& task, Start start) {
  RunPlan plan;
  plan.dense_stages = config.dense_stage_count();
  const bool starts_sparse = start == Start::kSparse;
  plan.has_dense_model = !starts_sparse && (plan.dense_stages > 0 || start == Start::kTrained);

  int64_t epochs = 0;
  for (const StageConfig& stage_config : config.stages) {
    StagePlan stage{.config = stage_config,
                    .index = std::ssize(plan.stages),
                    .first_step = plan.total_steps,
                    .first_epoch = epochs};
    stage.label = fmt::format("{}/{} {}", stage.index + 1, config.stages.size(), stage_config.type);
    plan_length(stage, task);
    stage.distills = (stage_config.loss.distill > 0 || stage_config.recovers()) &&
                     stage.steps > 0 && (starts_sparse || stage.index >= plan.dense_stages);
    try {
      check_stage_needs(stage, plan, task);
      if (stage_config.schedule) {
        stage.layers = make_plan(network, stage_config.prune);
        stage.schedule_notes = describe_schedule(*stage_config.schedule, stage.layers, stage.steps);
      }
    } catch (const InputError& error) {
      fail_input("stages.{} ({}): {}", stage.index, stage_config.type, error.what());
    }
    for (const PlannedLayer& layer : stage.layers) {
      if (layer.is_pruned()) plan.pruned_names.insert(layer.name);
    }
    plan.total_steps += stage.steps;
    epochs += ceil_div(stage.steps, stage.steps_per_epoch);
    plan.stages.push_back(std::move(stage));
  }
  // At sparsity 0 the stages of a pruning recipe go on training the dense model, which has
  // nothing to recover.
  if (plan.has_dense_model && plan.pruned_names.empty()) {
    plan.dense_stages = std::ssize(plan.stages);
    for (StagePlan& stage : plan.stages) {
      stage.distills = false;
      if (stage.config.recovers()) drop_steps(plan, stage);
    }
  }
  return plan;
}

double ZeroCount::sparsity() const {
  return entries == 0 ? 0 : static_cast<double>(zeros) / static_cast<double>(entries);
}

ZeroCount count_zeros(const Module& network, const std::set<std::string>& to_be_pruned) {
  ZeroCount count;
  for (const Named<Weight>& weight : network.weights()) {
    const Mask* mask = weight.item->mask();
    const int64_t size = weight.item->value().size();
    if (mask || to_be_pruned.contains(weight.name)) count.entries += size;
    if (mask) count.zeros += size - mask->kept_count();
  }
  return count;
}

}  // namespace shflbw
