#pragma once

#include <functional>
#include <iosfwd>

#include <shflbw/core/collectives.h>
#include <shflbw/train/loop/stage.h>

namespace shflbw {

/// What the caller of a run provides: the command line, a sweep, or a user of the library.
struct RunContext {
  /// For progress and warnings.
  std::ostream& log;
  bool log_is_terminal = false;
  Device device = Device::kCpu;
  Ranks* ranks = &single_process();
  /// Whether SIGINT and SIGTERM stop the training at a checkpoint. A library leaves signals alone.
  bool stops_on_signals = false;
  /// Hears of each step, with `done` counted over the run, and returns false to stop the training
  /// at a checkpoint. May be empty.
  std::function<bool(const RunPlan& plan, const StagePlan& stage, int64_t done,
                     const StepResult& result)>
      on_step;
};

}  // namespace shflbw
