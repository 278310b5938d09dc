#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>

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

/// A move to a later point of a layer's curve.
struct Step {
  size_t place = 0;
  /// The error that it adds, over the time that it saves.
  double price = std::numeric_limits<double>::infinity();
};

/// A layer's time as a share of its dense time.
double time_at(double density) {
  return std::min(1.0, density / (1 - kBreakEvenSparsity));
}

Step cheapest_step(const PricedLayer& layer, size_t from) {
  const ErrorPoint& now = layer.curve[from];
  Step best;
  for (size_t place = from + 1; place < layer.curve.size(); ++place) {
    const ErrorPoint& then = layer.curve[place];
    const double saved = (time_at(now.density) - time_at(then.density)) * layer.multiply_adds;
    if (saved > 0 && (then.error - now.error) / saved < best.price)
      best = {place, (then.error - now.error) / saved};
  }
  return best;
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

double lowest_density(const PruneConfig& config) {
  constexpr double kLeast = 0.005;
  return std::max(config.min_density, kLeast);
}

bool has_room_to_allocate(const PruneConfig& config) {
  return 1 - config.sparsity > lowest_density(config);
}

// Each turn takes the step that costs least for the time that it saves. That walks down the curves'
// convex hulls in the order of their slopes.
std::vector<double> share_by_error(const std::vector<PricedLayer>& layers, double density) {
  double to_save = 0;
  for (const PricedLayer& layer : layers) to_save += (1 - density) * layer.multiply_adds;
  std::vector<Step> next(layers.size());
  for (size_t i = 0; i < layers.size(); ++i) next[i] = cheapest_step(layers[i], 0);
  std::vector<double> densities(layers.size(), 1);
  std::vector<std::pair<size_t, double>> taken;  // The layer, and the density that it had.
  while (to_save > 0 && !next.empty()) {
    const size_t i = std::ranges::min_element(next, {}, &Step::price) - next.begin();
    if (std::isinf(next[i].price)) break;
    taken.emplace_back(i, densities[i]);
    densities[i] = layers[i].curve[next[i].place].density;
    to_save -= (taken.back().second - densities[i]) * layers[i].multiply_adds;
    next[i] = cheapest_step(layers[i], next[i].place);
  }
  // The last step went too far, so the dearest ones are taken back as far as they can be.
  for (auto step = taken.rbegin(); step != taken.rend() && to_save < 0; ++step) {
    const auto [i, before] = *step;
    double restored = std::min(before, densities[i] - to_save / layers[i].multiply_adds);
    if (restored < 1) restored = std::min(restored, 1 - kBreakEvenSparsity);
    to_save += (restored - densities[i]) * layers[i].multiply_adds;
    densities[i] = restored;
  }
  return densities;
}

}  // namespace shflbw::prune
