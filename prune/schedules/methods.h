#pragma once

// Each kind of ScheduleConfig has two overloads: describe() checks its settings and says what it
// would do, and build() makes the schedule from settings that have passed.

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include <shflbw/prune/pruner.h>

namespace shflbw::prune {

/// A schedule that cuts through a Pruner.
class PruningSchedule : public Schedule {
 public:
  explicit PruningSchedule(std::unique_ptr<Pruner> pruner)
      : Schedule(pruner->context().steps), pruner_(std::move(pruner)) {}

 protected:
  Pruner& pruner() const { return *pruner_; }

 private:
  std::unique_ptr<Pruner> pruner_;
};

using Lines = std::vector<std::string>;

/// Throws an InputError that names the setting.
void check_at_least(std::string_view setting, int64_t value, int64_t least);

std::unique_ptr<Schedule> build(const OneShotConfig& config, std::unique_ptr<Pruner> pruner);
std::unique_ptr<Schedule> build(const GradualConfig& config, std::unique_ptr<Pruner> pruner);
std::unique_ptr<Schedule> build(const AdmmConfig& config, std::unique_ptr<Pruner> pruner);
std::unique_ptr<Schedule> build(const GrowAndPruneConfig& config, std::unique_ptr<Pruner> pruner);

Lines describe(const OneShotConfig& config, const PrunePlan& plan, int64_t steps);
Lines describe(const GradualConfig& config, const PrunePlan& plan, int64_t steps);
Lines describe(const AdmmConfig& config, const PrunePlan& plan, int64_t steps);
Lines describe(const GrowAndPruneConfig& config, const PrunePlan& plan, int64_t steps);

}  // namespace shflbw::prune
