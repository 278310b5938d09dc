#pragma once

#include <cstdint>
#include <vector>

namespace shflbw {

/// The learning rate as a share of its peak: a warm-up, then a decay.
struct RateSchedule {
  enum class Decay : std::uint8_t { kConstant, kCosine, kStep, kLinear, kInverseSqrt };
  /// The exponential warm-up starts from 1% of the peak, as in GNMT's recipe.
  enum class Warmup : std::uint8_t { kLinear, kExponential };

  Decay decay = Decay::kConstant;
  Warmup warmup = Warmup::kLinear;
  std::int64_t warmup_steps = 0;
  /// Where the cosine and linear decays end.
  double final_factor = 0;
  /// The step decay multiplies by `gamma` at each of these shares of the total steps.
  std::vector<double> milestones;
  double gamma = 0.1;

  /// `step` counts from 0 to total_steps - 1.
  double factor(std::int64_t step, std::int64_t total_steps) const;
};

}  // namespace shflbw
