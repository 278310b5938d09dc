#pragma once

#include <iosfwd>

#include <shflbw/train/loop/checkpoint.h>
#include <shflbw/train/loop/run_context.h>
#include <shflbw/train/loop/run_folder.h>
#include <shflbw/train/plan/run_plan.h>

namespace shflbw {

/// A run that is ready for its next step.
struct Run {
  const RunConfig& config;
  const RunPlan& plan;
  const RunFolder& folder;
  Model& model;
  Task& task;
  const RunContext& context;
  /// All hold the same model. Only the first writes to the folder, and has a log that shows.
  Ranks& ranks;
  std::ostream& log;
  /// What imported weights were called; see copy_origin.
  WeightFile origin;
  RunState state;

  /// The model as it stands, with its origin.
  WeightFile model_file() const;
};

/// Takes the run from its state to the end of its last stage, writing metrics, checkpoints and the
/// dense model. `stage_state` is the checkpoint's. Throws a std::runtime_error if training
/// diverges, and a RunStopped if it is asked to stop.
void train_stages(Run& run, TensorMap stage_state);

}  // namespace shflbw
