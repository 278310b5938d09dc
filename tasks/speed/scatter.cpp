#include <algorithm>
#include <cmath>

#include <shflbw/tasks/speed/scatter.h>

namespace shflbw {

bool are_scattered(std::vector<double> seconds) {
  constexpr double kWidestRatio = 1.5;
  if (seconds.empty()) return false;
  std::ranges::sort(seconds);
  const auto quantile = [&](double share) {
    return seconds[std::lround(share * static_cast<double>(seconds.size() - 1))];
  };
  return quantile(0.75) > kWidestRatio * quantile(0.1);
}

}  // namespace shflbw
