#include <shflbw/kernels/cpu/context.h>

namespace shflbw::cpu {

const std::vector<float*>& Workspace::scratch(int parts, int64_t floats) {
  if (std::ssize(blocks_) < parts) {
    blocks_.resize(parts);
    scratch_.resize(parts);
  }
  for (int part = 0; part < parts; ++part) {
    if (blocks_[part].second >= floats) continue;
    blocks_[part] = {allocate(floats * int64_t{sizeof(float)}), floats};
    scratch_[part] = static_cast<float*>(blocks_[part].first.get());
  }
  return scratch_;
}

void Workspace::remember(const PlanKey& key, std::shared_ptr<const void> plan, int64_t bytes) {
  // Inputs of ever new sizes must not fill the memory.
  constexpr int64_t kMostPlanBytes = 64 << 20;
  constexpr int64_t kEntryBytes = 256;
  if (plan_bytes_ > kMostPlanBytes) {
    plans_.clear();
    plan_bytes_ = 0;
  }
  plans_[key] = std::move(plan);
  plan_bytes_ += bytes + kEntryBytes;
}

}  // namespace shflbw::cpu
