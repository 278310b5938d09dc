#include <algorithm>
#include <cmath>
#include <limits>

#include <shflbw/core/check.h>
#include <shflbw/prune/search/selection.h>

namespace shflbw::prune {
namespace {

struct RankedUnit {
  float value;
  uint32_t index;

  bool operator<(const RankedUnit& other) const {
    return value != other.value ? value > other.value : index < other.index;
  }
};

}  // namespace

int64_t kept_budget(int64_t total, double sparsity) {
  // 0.07 * 100 is a little over 7 in binary, and must not round up to 8.
  constexpr double kRoundingSlack = 1 - 1e-12;
  const double pruned = std::ceil(static_cast<double>(total) * sparsity * kRoundingSlack);
  return total - static_cast<int64_t>(pruned);
}

std::vector<uint8_t> keep_best(std::span<const float> values, int64_t budget,
                               const std::function<int64_t(int64_t)>& size_of) {
  require(!values.empty() && values.size() <= std::numeric_limits<uint32_t>::max(),
          "cannot rank {} scores", values.size());
  std::vector<RankedUnit> waiting(values.size());
  for (uint32_t index = 0; index < values.size(); ++index) waiting[index] = {values[index], index};

  std::vector<uint8_t> keep(values.size());
  keep[std::ranges::min_element(waiting, std::less<>())->index] = 1;
  // Each pass takes as many units as are sure to fit, which avoids a full sort.
  for (bool first_pass = true;; first_pass = false) {
    int64_t largest = 0;
    std::erase_if(waiting, [&](const RankedUnit& unit) {
      const int64_t size = size_of(unit.index);
      if (size <= budget) largest = std::max(largest, size);
      return size > budget;
    });
    if (waiting.empty()) return keep;
    if (first_pass) std::ranges::fill(keep, 0);
    const auto end = waiting.begin() + std::min(std::ssize(waiting), budget / largest);
    std::nth_element(waiting.begin(), end, waiting.end());
    for (auto unit = waiting.begin(); unit != end; ++unit) {
      keep[unit->index] = 1;
      budget -= size_of(unit->index);
    }
    waiting.erase(waiting.begin(), end);
  }
}

float kth_largest(std::vector<float> values, int64_t count) {
  const auto kth = values.begin() + std::clamp<int64_t>(count, 1, std::ssize(values)) - 1;
  std::nth_element(values.begin(), kth, values.end(), std::greater<>());
  return *kth;
}

std::vector<float> group_means(const Tensor& scores, std::span<const int32_t> order,
                               int64_t vector) {
  const int64_t rows = scores.dim(0);
  const int64_t columns = scores.dim(1);
  std::vector<float> means(ceil_div(rows, vector) * columns);
  // In double, so that equal scores give equal means in groups of any size.
  std::vector<double> sums(columns);
  for (int64_t first = 0; first < rows; first += vector) {
    const int64_t size = std::min(vector, rows - first);
    std::ranges::fill(sums, 0.0);
    for (const int32_t row : order.subspan(first, size)) {
      const float* values = scores.data() + row * columns;
      for (int64_t column = 0; column < columns; ++column) sums[column] += values[column];
    }
    std::ranges::transform(sums, means.begin() + first / vector * columns, [&](double sum) {
      return static_cast<float>(sum / static_cast<double>(size));
    });
  }
  return means;
}

}  // namespace shflbw::prune
