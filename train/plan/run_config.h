#pragma once

// A run's config, read and checked. docs/config.md describes each key.

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/optim/optimizer.h>
#include <shflbw/optim/rate_schedule.h>
#include <shflbw/prune/config.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/task.h>
#include <shflbw/train/plan/sweep_grid.h>

namespace shflbw {

/// The section `optimizer`.
struct UpdateConfig {
  OptimizerConfig optimizer;
  double learning_rate = 0;
  RateSchedule rate;
  /// If positive, the warm-up takes this share of the steps in place of rate.warmup_steps.
  double warmup_share = 0;
  double clip_norm = 0;
  /// Batches a step.
  int64_t accumulate = 1;
  /// Whether masked weights train on the sparse kernels where that pays.
  bool sparse_kernels = true;
};

struct LossConfig {
  double label_smoothing = 0;
  /// The share of the loss that comes from the dense model's outputs in place of the labels.
  double distill = 0;
  double temperature = 2;
  /// What the dense model's kernels keep, on the CPU.
  DType teacher_weights = DType::kF32;
  /// Whether the model's dropout applies.
  bool dropout = true;
};

struct ValidationConfig {
  enum class Measure : uint8_t { kLoss, kMetric };
  /// The weights that a stage with fixed masks ends with.
  enum class Keep : uint8_t { kLast, kBest, kAverage };

  /// 0 turns validation during the stage off.
  int64_t every_epochs = 1;
  Measure by = Measure::kLoss;
  Keep keep = Keep::kLast;
  int64_t average_epochs = 5;
};

struct StageConfig {
  std::string type;
  /// One of the two is positive, except in a one-shot cut.
  double epochs = 0;
  int64_t steps = 0;
  UpdateConfig update;
  LossConfig loss;
  ValidationConfig validation;
  /// Absent for `train`, `finetune` and `recover`, which leave the masks as they are.
  std::optional<ScheduleConfig> schedule;
  PruneConfig prune;
  /// Its own keys, with defaults filled in.
  Json resolved;

  bool recovers() const { return type == "recover"; }
};

/// A `recover` stage as it is by default.
StageConfig recovery_stage(int64_t steps);

struct CheckpointConfig {
  /// 0 turns either off. A checkpoint also follows each stage.
  int64_t every_steps = 0;
  double every_minutes = 10;
  int64_t keep = 2;
};

struct RunConfig {
  uint64_t seed = 1;
  std::unique_ptr<TaskSetup> task;
  /// `model.init` and `model.init_part`. The path is empty to start from random weights.
  WeightSource init;
  std::vector<StageConfig> stages;
  CheckpointConfig checkpoint;
  /// Steps between lines of metrics.jsonl; 0 gives a short stage about a hundred lines.
  int64_t log_every_steps = 0;
  bool scores_test = true;
  bool measures_speed = true;
  /// Also scores and times the models on the int8 kernels, which are the CPU's.
  bool evaluates_int8 = false;
  /// For the command `sweep`; a run ignores them.
  std::vector<SweepGrid> sweep;
  /// Every other key, with defaults filled in and paths made absolute.
  std::string resolved_yaml;

  /// The number of stages before the first that prunes; all of them if none does.
  int64_t dense_stage_count() const;
};

/// Reads every key and calls config.finish(). There may be no stages.
RunConfig read_run_config(const Config& config);

}  // namespace shflbw
