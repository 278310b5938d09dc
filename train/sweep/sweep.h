#pragma once

// Doing the runs of a sweep.

#include <shflbw/train/sweep/outcome.h>

namespace shflbw {

/// Each run, and whether it is finished. Throws an InputError for a folder made with other
/// settings.
Findings list_sweep(const SweepPlan& plan);

struct SweepResult {
  SweepOutcome outcome;
  /// The cells that failed in training. Their errors are in the log.
  int64_t failed = 0;
};

/// Finishes every run, and writes the tables and the plot into `folder` after each cell. With
/// `reevaluates`, the finished runs are scored and timed again.
SweepResult execute_sweep(const SweepPlan& plan, const std::filesystem::path& folder,
                          bool reevaluates, const RunContext& context);

}  // namespace shflbw
