#include <algorithm>
#include <cmath>

#include <shflbw/optim/rate_schedule.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/recovery/settings.h>

namespace shflbw::prune {

double recovery_rate_factor(int64_t step, int64_t steps) {
  // Reconstruction leaves the weights near an optimum. Fewer steps than these would not settle
  // again after the noise of the full rate.
  constexpr double kStepsForFullRate = 500;
  const RateSchedule schedule{.decay = RateSchedule::Decay::kLinear, .warmup_steps = steps / 20};
  return std::min(1.0, std::sqrt(static_cast<double>(steps) / kStepsForFullRate)) *
         schedule.factor(step, steps);
}

Tensor step_scales(const Tensor& parameter) {
  // Adam moves all of a row's entries at once, so their effects add up with its length.
  constexpr double kUsualLength = 512;
  const bool has_rows = parameter.rank() > 1;
  const int64_t rows = has_rows ? parameter.dim(0) : 1;
  Tensor scales = Tensor::empty_like(parameter);
  if (parameter.size() == 0) return scales;
  const Tensor from = parameter.reshape({rows, -1});
  const Tensor to = scales.reshape({rows, -1});
  for (int64_t row = 0; row < rows; ++row) {
    const std::span own = row_of(from, row);
    const auto kept =
        static_cast<double>(std::max<int64_t>(1, std::ssize(own) - std::ranges::count(own, 0.F)));
    const double typical = std::sqrt(inner_product(own, own) / kept);
    const double factor = has_rows ? std::sqrt(kUsualLength / kept) : 1;
    std::ranges::fill(row_of(to, row), static_cast<float>(typical * factor));
  }
  return scales;
}

}  // namespace shflbw::prune
