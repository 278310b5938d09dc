#include <algorithm>
#include <array>
#include <cmath>

#include <shflbw/core/sparse/byte_weights.h>

namespace shflbw {
namespace {

constexpr int kLargestByte = 127;
constexpr int kLargestPair = 128;

/// Adding 1.5 * 2^52 rounds to the nearest whole number, in a loop that vectorises.
double nearest_whole(double value) {
  constexpr double kRounder = 6755399441055744;
  return value + kRounder - kRounder;
}

/// The largest size of a weight or of a pair's sum.
double reach_of(std::span<const float> weights) {
  double reach = 0;
  for (size_t i = 0; i < weights.size(); i += 2) {
    const double first = weights[i];
    const double second = i + 1 < weights.size() ? weights[i + 1] : 0;
    reach = std::max({reach, std::abs(first), std::abs(second), std::abs(first + second)});
  }
  return reach;
}

bool are_bytes_already(std::span<const float> weights, double scale) {
  return std::ranges::all_of(weights, [&](float weight) {
    const double byte = nearest_whole(weight / scale);
    return std::abs(weight / scale - byte) < 1e-3 && std::abs(byte) <= kLargestByte;
  });
}

}  // namespace

float round_to_bytes(std::span<const float> weights, int8_t* bytes) {
  const double reach = reach_of(weights);
  if (reach == 0) {
    std::fill_n(bytes, weights.size(), 0);
    return 0;
  }
  // Rounding both weights of a pair moves their sum by up to one, either way.
  constexpr std::array kRoundedReaches = {kLargestByte, kLargestPair, kLargestByte - 1};
  const auto* exact = std::ranges::find_if(
      kRoundedReaches, [&](int steps) { return are_bytes_already(weights, reach / steps); });
  const double scale = reach / (exact == kRoundedReaches.end() ? kLargestByte : *exact);
  std::ranges::transform(weights, bytes, [&](float weight) {
    return static_cast<int8_t>(nearest_whole(weight / scale));
  });
  return static_cast<float>(scale);
}

bool fits_int8(std::span<const float> weights, int64_t columns) {
  // A pair of columns adds at most 128 * 255.
  constexpr int64_t kMostColumns = 1 << 17;
  return columns <= kMostColumns &&
         std::ranges::all_of(weights, [](float weight) { return std::isfinite(weight); });
}

}  // namespace shflbw
