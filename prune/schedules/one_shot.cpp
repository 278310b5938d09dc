#include <shflbw/prune/schedules/methods.h>

namespace shflbw::prune {
namespace {

class OneShot final : public PruningSchedule {
 public:
  using PruningSchedule::PruningSchedule;

  void begin() override { pruner().cut_once(); }
};

}  // namespace

std::unique_ptr<Schedule> build(const OneShotConfig& /*config*/, std::unique_ptr<Pruner> pruner) {
  return std::make_unique<OneShot>(std::move(pruner));
}

Lines describe(const OneShotConfig& /*config*/, const PrunePlan& /*plan*/, int64_t /*steps*/) {
  return {"one cut to the target sparsity"};
}

}  // namespace shflbw::prune
