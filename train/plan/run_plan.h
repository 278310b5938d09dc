#pragma once

// What a run will do, worked out before its first step.

#include <set>
#include <string>
#include <vector>

#include <shflbw/prune/plan.h>
#include <shflbw/train/plan/run_config.h>

namespace shflbw {

struct StagePlan {
  const StageConfig& config;
  int64_t index = 0;
  /// "2/3 admm"
  std::string label;
  int64_t steps = 0;
  /// The last step of an epoch takes the batches that are left.
  int64_t steps_per_epoch = 1;
  /// Counted over the run. Each stage starts a new epoch.
  int64_t first_step = 0;
  int64_t first_epoch = 0;
  bool distills = false;
  /// Empty unless the stage prunes.
  PrunePlan layers;
  std::vector<std::string> schedule_notes;

  double epochs_after(int64_t step_count) const {
    return static_cast<double>(step_count) / static_cast<double>(steps_per_epoch);
  }
};

struct RunPlan {
  std::vector<StagePlan> stages;
  int64_t total_steps = 0;
  /// The stages before the first that prunes.
  int64_t dense_stages = 0;
  /// Whether those end with trained weights that have no masks.
  bool has_dense_model = false;
  /// The weights that any stage prunes.
  std::set<std::string> pruned_names;

  /// Null if none prunes.
  const StagePlan* last_pruning_stage() const;
  /// That of the last stage that prunes; empty if none does.
  PrunePlan final_layers() const;
};

/// The weights of a run before its first stage. A new classifier makes them untrained.
enum class Start : uint8_t { kUntrained, kTrained, kSparse };

/// Throws an InputError for whatever would stop a later stage. The plan refers to `config`.
RunPlan plan_run(const RunConfig& config, const Module& network, const Task& task, Start start);

struct ZeroCount {
  int64_t zeros = 0;
  int64_t entries = 0;

  /// 0 if there are no entries.
  double sparsity() const;
};

/// Over the weights that are masked now, and those in `to_be_pruned`.
ZeroCount count_zeros(const Module& network, const std::set<std::string>& to_be_pruned = {});

}  // namespace shflbw
