#pragma once

#include <iosfwd>

#include <shflbw/app/train/checkpoint.h>
#include <shflbw/app/train/run_folder.h>
#include <shflbw/app/train/run_plan.h>

namespace shflbw {

/// A run that is ready for its next step.
struct Run {
  const RunConfig& config;
  const RunPlan& plan;
  const RunFolder& folder;
  Model& model;
  Task& task;
  /// All hold the same model. Only the first writes to the folder, and has a log that shows.
  Ranks& ranks;
  std::ostream& log;
  bool log_is_terminal = false;
  /// What imported weights were called; see copy_origin.
  WeightFile origin;
  RunState state;

  /// The model as it stands, with its origin.
  WeightFile model_file() const;
};

/// Takes the run from its state to the end of its last stage, writing metrics, checkpoints and the
/// dense model. `stage_state` is the checkpoint's. Throws a std::runtime_error if training
/// diverges, and after saving a checkpoint on SIGINT or SIGTERM.
void train_stages(Run& run, TensorMap stage_state);

}  // namespace shflbw
