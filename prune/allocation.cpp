#include <algorithm>
#include <bit>
#include <limits>
#include <tuple>

#include <shflbw/prune/allocation.h>

namespace shflbw::prune {
namespace {

/// Floats that are not negative have the order of their bits, which makes bisection exact.
int64_t count_from(const PooledLayer& layer, uint32_t threshold_bits) {
  const auto threshold = std::bit_cast<float>(threshold_bits);
  const float* scores = layer.scores.data();
  return std::count_if(scores, scores + layer.scores.size(),
                       [threshold](float score) { return score >= threshold; });
}

/// The lowest threshold at which the layers, floors included, stay within the budget.
uint32_t lowest_threshold(const std::vector<PooledLayer>& layers, int64_t budget) {
  uint32_t low = 1;
  auto high = std::bit_cast<uint32_t>(std::numeric_limits<float>::infinity());
  while (low < high) {
    const uint32_t middle = low + (high - low) / 2;
    int64_t kept = 0;
    for (const PooledLayer& layer : layers)
      kept += std::max(layer.floor, count_from(layer, middle));
    if (kept <= budget) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return low;
}

}  // namespace

std::vector<LayerShare> share_by_threshold(const std::vector<PooledLayer>& layers, int64_t budget) {
  const uint32_t threshold = lowest_threshold(layers, budget);
  std::vector<LayerShare> shares;
  for (const PooledLayer& layer : layers) {
    const int64_t above = count_from(layer, threshold);
    shares.push_back({std::max(above, layer.floor), above < layer.floor});
    budget -= shares.back().kept;
  }
  for (size_t i = 0; i < layers.size() && budget > 0; ++i) {
    const int64_t tied = count_from(layers[i], threshold - 1) - shares[i].kept;
    if (tied <= 0) continue;
    const int64_t granted = std::min(tied, budget);
    shares[i] = {shares[i].kept + granted, false};
    budget -= granted;
  }
  return shares;
}

// Each turn moves one layer to the later point of its curve that costs least for each multiply-add
// saved. That walks down the curves' convex hulls in the order of their slopes.
std::vector<double> share_by_error(const std::vector<PricedLayer>& layers, double density) {
  double to_save = 0;
  for (const PricedLayer& layer : layers) to_save += (1 - density) * layer.multiply_adds;
  std::vector<size_t> places(layers.size());
  std::vector<double> densities(layers.size(), 1);
  while (to_save > 0) {
    double lowest_price = std::numeric_limits<double>::infinity();
    size_t chosen = layers.size();
    size_t next_place = 0;
    for (size_t i = 0; i < layers.size(); ++i) {
      const auto& [multiply_adds, curve] = layers[i];
      const ErrorPoint& now = curve[places[i]];
      for (size_t place = places[i] + 1; place < curve.size(); ++place) {
        const double price = (curve[place].error - now.error) /
                             ((now.density - curve[place].density) * multiply_adds);
        if (price < lowest_price)
          std::tie(lowest_price, chosen, next_place) = std::tuple(price, i, place);
      }
    }
    if (chosen == layers.size()) break;
    const auto& [multiply_adds, curve] = layers[chosen];
    const double step = densities[chosen] - curve[next_place].density;
    densities[chosen] -= std::min(step, to_save / multiply_adds);
    to_save -= step * multiply_adds;
    places[chosen] = next_place;
  }
  return densities;
}

}  // namespace shflbw::prune
