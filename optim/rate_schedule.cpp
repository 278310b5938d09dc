#include <algorithm>
#include <cmath>
#include <numbers>

#include <shflbw/optim/rate_schedule.h>

namespace shflbw {

double RateSchedule::factor(std::int64_t step, std::int64_t total_steps) const {
  const auto now = static_cast<double>(step);
  const auto ramp = static_cast<double>(warmup_steps);
  const auto total = static_cast<double>(total_steps);
  if (step < warmup_steps) {
    return warmup == Warmup::kLinear ? (now + 1) / ramp : std::pow(0.01, 1 - now / ramp);
  }
  const double progress = std::min((now - ramp) / std::max(total - ramp, 1.0), 1.0);
  switch (decay) {
    case Decay::kCosine:
      return std::lerp(final_factor, 1.0, (1 + std::cos(std::numbers::pi * progress)) / 2);
    case Decay::kLinear:
      return std::lerp(1.0, final_factor, progress);
    case Decay::kInverseSqrt:
      return std::sqrt(std::max(ramp, 1.0) / (now + 1));
    case Decay::kStep:
      return std::pow(gamma, std::ranges::count_if(milestones, [&](double share) {
                        return now >= std::round(share * total);
                      }));
    case Decay::kConstant:
      break;
  }
  return 1;
}

}  // namespace shflbw
