#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/prune/schedules/methods.h>

namespace shflbw {

void prune::check_at_least(std::string_view setting, int64_t value, int64_t least) {
  if (value < least) fail_input("{} must be at least {}, not {}", setting, least, value);
}

std::unique_ptr<Schedule> make_schedule(
    const ScheduleConfig& schedule, const PruneConfig& prune,
    // NOLINTNEXTLINE(performance-unnecessary-value-param): released.
    ScheduleContext context) {
  return make_schedule(schedule, prune, context, single_process());
}

std::unique_ptr<Schedule> make_schedule(const ScheduleConfig& schedule, const PruneConfig& prune,
                                        const ScheduleContext& context, Ranks& ranks) {
  auto pruner = std::make_unique<prune::Pruner>(prune, context, ranks, &context.optimizer);
  if (pruner->targets().empty()) return prune::build(OneShotConfig{}, std::move(pruner));
  describe_schedule(schedule, pruner->plan(), pruner->context().steps);  // For its checks.
  return std::visit([&](const auto& config) { return prune::build(config, std::move(pruner)); },
                    schedule);
}

std::vector<std::string> describe_schedule(const ScheduleConfig& schedule, const PrunePlan& plan,
                                           int64_t steps) {
  if (std::ranges::none_of(plan, &PlannedLayer::is_pruned)) return {"no layer is pruned"};
  return std::visit([&](const auto& config) { return prune::describe(config, plan, steps); },
                    schedule);
}

int64_t schedule_bytes(const ScheduleConfig& schedule, const PruneConfig& prune,
                       const Module& model) {
  const PrunePlan plan = make_plan(model, prune);
  int64_t values = 0;
  if (std::holds_alternative<AdmmConfig>(schedule)) {
    // Z and U.
    for (const PlannedLayer& layer : plan) {
      if (layer.is_pruned()) values += 2 * element_count(layer.shape);
    }
  }
  const auto* growth = std::get_if<GrowAndPruneConfig>(&schedule);
  if (growth != nullptr && growth->mode == GrowAndPruneConfig::Mode::kParallel) {
    // The model that a round starts from, and the one that it is merged into.
    values += 2 * model.learned_count();
  }
  return values * size_of(DType::kF32) + prune::cut_bytes(plan, prune);
}

}  // namespace shflbw
