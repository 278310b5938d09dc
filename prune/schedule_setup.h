#pragma once

// What the program needs from schedules beyond the installed interface in schedule.h.

#include <shflbw/core/collectives.h>
#include <shflbw/prune/plan.h>
#include <shflbw/prune/schedule.h>

namespace shflbw {

/// A schedule that all `ranks` run in step, on equal models. They share the searches by layer and
/// end with the same masks. Each one's calibration loss is its term of the batch's loss, or is
/// undefined if it has no part of the batch. Its `calibration_batch` is a whole one.
std::unique_ptr<Schedule> make_schedule(const ScheduleConfig& schedule, const PruneConfig& prune,
                                        const ScheduleContext& context, Ranks& ranks);

/// Lines that tell a dry run what a stage of `steps` steps would do. Makes the same checks.
std::vector<std::string> describe_schedule(const ScheduleConfig& schedule, const PrunePlan& plan,
                                           int64_t steps);

/// About how many bytes the schedule holds beside the model, its gradients and the optimizer.
int64_t schedule_bytes(const ScheduleConfig& schedule, const PruneConfig& prune,
                       const Module& model);

/// A Schedule that is also this has phases which teams of ranks may train side by side.
class IndependentPhases {
 public:
  virtual ~IndependentPhases() = default;

  /// The steps of the current phase, and of those after it that do not depend on it.
  virtual std::vector<RateWindow> independent_phases() const = 0;
  /// Team 0 goes on with the current phase, and team i starts the i-th after it. Teams are equal
  /// runs of consecutive ranks; `members` are this rank's, and must live until join() returns.
  virtual void fork(int team, Ranks& members) = 0;
  /// Once every team has taken its phase's last step, leaves all ranks as one process would be
  /// after the last of those phases.
  virtual void join() = 0;
};

}  // namespace shflbw
