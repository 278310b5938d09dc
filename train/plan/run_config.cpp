#include <algorithm>

#include <shflbw/prune/recovery/settings.h>
#include <shflbw/train/plan/prune_config.h>
#include <shflbw/train/plan/run_config.h>

namespace shflbw {
namespace {

constexpr double kMostSteps = 1e12;

/// Without `lr`, a usual rate for the optimizer. A stage that changes the type does not inherit it.
void read_optimizer(const Section& section, UpdateConfig& update) {
  using Kind = OptimizerConfig::Kind;
  OptimizerConfig& config = update.optimizer;
  const bool was_sgd = config.kind == Kind::kSgd;
  config.kind = section.choice<Kind>(
      "type", config.kind, {{"sgd", Kind::kSgd}, {"adam", Kind::kAdam}, {"adamw", Kind::kAdamW}});
  const bool is_sgd = config.kind == Kind::kSgd;
  if (update.learning_rate == 0 || is_sgd != was_sgd) update.learning_rate = is_sgd ? 0.1 : 1e-3;
  update.learning_rate = section.number("lr", update.learning_rate, Range::positive());
  config.weight_decay = section.number("weight_decay", config.weight_decay, Range::at_least(0));
  config.decay_vectors = section.flag("decay_biases_and_norms", config.decay_vectors);
  config.momentum = section.number("momentum", config.momentum, Range::below_one());
  config.nesterov = section.flag("nesterov", config.nesterov);
  const std::vector<double> betas =
      section.numbers("betas", {config.beta1, config.beta2}, Range::below_one());
  if (betas.size() == 2) {
    config.beta1 = betas[0];
    config.beta2 = betas[1];
  } else {
    section.fail("betas", "must be two numbers, such as [0.9, 0.999]");
  }
  config.epsilon = section.number("eps", config.epsilon, Range::positive());
}

void read_rate_schedule(const Section& section, UpdateConfig& update) {
  using Decay = RateSchedule::Decay;
  using Warmup = RateSchedule::Warmup;
  RateSchedule& rate = update.rate;
  rate.decay = section.choice<Decay>("schedule", rate.decay,
                                     {{"constant", Decay::kConstant},
                                      {"cosine", Decay::kCosine},
                                      {"linear", Decay::kLinear},
                                      {"step", Decay::kStep},
                                      {"inverse_sqrt", Decay::kInverseSqrt}});
  const std::string warmup = section.either("warmup_steps", "warmup_share");
  if (warmup == "warmup_steps") {
    rate.warmup_steps = section.integer(warmup, kRequired, {0, kMostSteps});
    update.warmup_share = 0;
  } else if (warmup == "warmup_share") {
    update.warmup_share = section.share(warmup, kRequired);
    rate.warmup_steps = 0;
  }
  rate.warmup =
      section.choice<Warmup>("warmup_curve", rate.warmup,
                             {{"linear", Warmup::kLinear}, {"exponential", Warmup::kExponential}});
  rate.final_factor = section.share("final_factor", rate.final_factor);
  rate.milestones = section.numbers("milestones", rate.milestones, {0, 1});
  rate.gamma = section.number("gamma", rate.gamma, {0, 1, false});
  if (section.has("schedule") && rate.decay == Decay::kStep && rate.milestones.empty()) {
    section.fail("milestones",
                 "is needed by the step schedule: shares of a stage, such as [0.5, 0.75]");
  }
}

UpdateConfig read_update(const Section& section, UpdateConfig update) {
  read_optimizer(section, update);
  read_rate_schedule(section, update);
  update.clip_norm = section.number("clip_norm", update.clip_norm, Range::at_least(0));
  update.accumulate = section.integer("accumulate", update.accumulate, {1, 65536});
  update.sparse_kernels = section.flag("sparse_kernels", update.sparse_kernels);
  return update;
}

LossConfig read_loss(const Section& section, LossConfig loss) {
  loss.label_smoothing = section.share("label_smoothing", loss.label_smoothing, Range::below_one());
  loss.distill = section.share("distill", loss.distill);
  loss.temperature = section.number("temperature", loss.temperature, Range::positive());
  loss.teacher_weights = section.choice<DType>("teacher_weights", loss.teacher_weights,
                                               {{"f32", DType::kF32}, {"int8", DType::kI8}});
  loss.dropout = section.flag("dropout", loss.dropout);
  return loss;
}

ValidationConfig read_validation(const Section& section, ValidationConfig config) {
  using Keep = ValidationConfig::Keep;
  using Measure = ValidationConfig::Measure;
  config.every_epochs = section.integer("every_epochs", config.every_epochs, {0, 1e6});
  config.by = section.choice<Measure>("by", config.by,
                                      {{"loss", Measure::kLoss}, {"metric", Measure::kMetric}});
  config.keep = section.choice<Keep>(
      "keep", config.keep,
      {{"last", Keep::kLast}, {"best", Keep::kBest}, {"average", Keep::kAverage}});
  config.average_epochs = section.integer("average_epochs", config.average_epochs, {1, 1e6});
  if (config.keep == Keep::kBest && config.every_epochs == 0 &&
      (section.has("keep") || section.has("every_epochs"))) {
    section.fail("every_epochs", "cannot be 0 with 'keep: best'");
  }
  return config;
}

void read_stage_length(const Section& section, StageConfig& stage) {
  const std::string unit = section.either("epochs", "steps");
  if (unit == "epochs") stage.epochs = section.number(unit, kRequired, {0, 1e6, false});
  if (unit == "steps") stage.steps = section.integer(unit, kRequired, {1, kMostSteps});
  if (unit.empty()) section.fail("epochs", "or 'steps' is required");
}

/// Recovery has an optimizer and a loss of its own, so it inherits only how a step is computed.
void read_recovery(const Section& section, StageConfig& stage) {
  const Section optimizer = section.overrides("optimizer");
  UpdateConfig update = recovery_stage(0).update;
  update.learning_rate = optimizer.number("lr", update.learning_rate, Range::positive());
  update.accumulate = optimizer.integer("accumulate", stage.update.accumulate, {1, 65536});
  update.sparse_kernels = optimizer.flag("sparse_kernels", stage.update.sparse_kernels);
  stage.update = update;
}

/// `stage` comes with the settings of the top level.
StageConfig read_stage(const Section& section, StageConfig stage) {
  stage.type = section.keyword(
      "type", kRequired,
      {"train", "prune", "finetune", "recover", "admm", "gradual", "grow_and_prune"});
  if (stage.type.empty()) {
    section.ignore_rest();
    return stage;
  }
  stage.schedule = read_schedule_config(stage.type, section);
  if (stage.schedule) stage.prune = read_prune_config(section.overrides("prune"), stage.prune);
  if (stage.type != "prune") read_stage_length(section, stage);
  if (stage.recovers()) {
    read_recovery(section, stage);
  } else if (stage.type != "prune") {
    stage.update = read_update(section.overrides("optimizer"), stage.update);
    stage.loss = read_loss(section.overrides("loss"), stage.loss);
  }
  // Weights from under different masks can be neither averaged nor swapped for one another.
  if (stage.schedule) stage.validation.keep = ValidationConfig::Keep::kLast;
  const Section validation = section.overrides("validation");
  stage.validation = read_validation(validation, stage.validation);
  if (stage.schedule && stage.validation.keep != ValidationConfig::Keep::kLast) {
    validation.fail("keep",
                    "must be 'last' while masks change; set it on a train or finetune stage");
  }
  stage.resolved = section.resolved();
  return stage;
}

CheckpointConfig read_checkpoint_config(const Section& section) {
  CheckpointConfig config;
  config.every_steps = section.integer("every_steps", config.every_steps, {0, kMostSteps});
  config.every_minutes = section.number("every_minutes", config.every_minutes, Range::at_least(0));
  config.keep = section.integer("keep", config.keep, Range::at_least(1));
  return config;
}

}  // namespace

StageConfig recovery_stage(int64_t steps) {
  return {
      .type = "recover",
      .steps = steps,
      .update = {.optimizer = prune::kRecoveryOptimizer, .learning_rate = prune::kRecoveryRate}};
}

int64_t RunConfig::dense_stage_count() const {
  const auto prunes = [](const StageConfig& stage) { return stage.schedule.has_value(); };
  return std::ranges::find_if(stages, prunes) - stages.begin();
}

RunConfig read_run_config(const Config& config) {
  const Section root = config.root();
  RunConfig run;
  run.seed = root.integer("seed", 1, Range::at_least(0));
  run.task = read_task_setup(root);
  const Section model = root.section("model");
  run.init.path = model.path("init");
  if (model.has("init_part")) {
    run.init.part = model.text("init_part", kRequired);
    if (run.init.path.empty()) model.fail("init_part", "needs 'model.init'");
  }

  StageConfig inherited;
  inherited.update = read_update(root.section("optimizer"), {});
  inherited.loss = read_loss(root.section("loss"), {});
  inherited.validation = read_validation(root.section("validation"), {});
  inherited.prune = read_prune_config(root.section("prune"), {.seed = run.seed});
  for (const Section& stage : root.sections("stages")) {
    run.stages.push_back(read_stage(stage, inherited));
  }

  run.checkpoint = read_checkpoint_config(root.section("checkpoint"));
  run.log_every_steps = root.section("log").integer("every_steps", 0, {0, kMostSteps});
  const Section evaluate = root.section("evaluate");
  run.scores_test = evaluate.flag("test", run.scores_test);
  run.measures_speed = evaluate.flag("speed", run.measures_speed);
  run.evaluates_int8 = evaluate.flag("int8", run.evaluates_int8);
  run.resolved_yaml = root.resolved().yaml();
  run.sweep = read_sweep_grids(root);
  config.finish();
  return run;
}

}  // namespace shflbw
