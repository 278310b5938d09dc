#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/prune/saved_state.h>
#include <shflbw/prune/schedules/methods.h>
#include <shflbw/prune/schedules/phases.h>

namespace shflbw::prune {
namespace {

constexpr const char* kAtTargetKey = "at_target";

int64_t ramp_steps(const GradualConfig& config, int64_t steps) {
  return std::max<int64_t>(1, std::llround(config.ramp * static_cast<double>(steps)));
}

class Gradual final : public PruningSchedule {
 public:
  Gradual(const GradualConfig& config, std::unique_ptr<Pruner> pruner)
      : PruningSchedule(std::move(pruner)),
        ramp_steps_(ramp_steps(config, steps())),
        phases_(ramp_steps_, config.interval, config.cuts) {}

  void begin() override {
    pruner().begin();
    sparsity_ = pruner().sparsity();
  }

  void after_update(int64_t step) override {
    if (!cuts_after(step)) return;
    if (step + 1 >= ramp_steps_) return finish();
    const double left = 1 - static_cast<double>(step + 1) / static_cast<double>(ramp_steps_);
    const double share = 1 - left * left * left;
    // A model that came in pruned waits for the curve to catch up.
    if (share * pruner().planned_sparsity() > sparsity_) cut(share);
  }

  bool cuts_after(int64_t step) const override {
    return step + 1 >= ramp_steps_ ? !at_target_ : phases_.ends_with(step);
  }

  void finish() override {
    if (at_target_) return;
    cut(1);
    at_target_ = true;
    pruner().finish();
  }

  std::map<std::string, double> metrics() const override { return {{"sparsity", sparsity_}}; }

  TensorMap state() const override {
    TensorMap state = pruner().state();
    save_count(state, kAtTargetKey, at_target_ ? 1 : 0);
    return state;
  }

  void load_state(const TensorMap& state) override {
    pruner().load_state(state);
    at_target_ = read_count(state, kAtTargetKey) != 0;
    sparsity_ = pruner().sparsity();
  }

 private:
  void cut(double share) {
    pruner().cut(pruner().targets(), share);
    sparsity_ = pruner().sparsity();
  }

  int64_t ramp_steps_;
  Phases phases_;
  bool at_target_ = false;
  double sparsity_ = 0;
};

}  // namespace

std::unique_ptr<Schedule> build(const GradualConfig& config, std::unique_ptr<Pruner> pruner) {
  return std::make_unique<Gradual>(config, std::move(pruner));
}

Lines describe(const GradualConfig& config, const PrunePlan& /*plan*/, int64_t steps) {
  check_at_least("interval", config.interval, 0);
  check_at_least("cuts", config.cuts, 1);
  if (!(config.ramp > 0 && config.ramp <= 1)) {
    fail_input("ramp must be above 0 and at most 1, not {:g}", config.ramp);
  }
  const int64_t ramp = ramp_steps(config, steps);
  return {fmt::format("{} cuts along a cubic curve, reaching the target after step {}",
                      Phases(ramp, config.interval, config.cuts).count(), ramp)};
}

}  // namespace shflbw::prune
