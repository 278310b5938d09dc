#include <algorithm>
#include <numeric>

#include <shflbw/core/random.h>
#include <shflbw/prune/reconstruction/sampling.h>

namespace shflbw::prune {
namespace {

Sample sample_of(const SubjectLayer& layer, int64_t per_column, int64_t batches) {
  constexpr int64_t kNarrowest = 512;
  constexpr int64_t kFewestBatches = 4;
  // Neighbouring pixels say much the same, and few tokens carry most of the weight.
  const int64_t spread = layer.is_convolution ? 2 : 4;
  const int64_t wanted = per_column * std::max(layer.columns, kNarrowest);
  const int64_t positions = std::max<int64_t>(1, layer.positions_a_batch);
  const int64_t used =
      std::min(batches, std::max(kFewestBatches, ceil_div(spread * wanted, positions)));
  const double share =
      std::min(1.0, static_cast<double>(wanted) / static_cast<double>(used * positions));
  return {used, share, 1.5 * share * static_cast<double>(positions)};
}

}  // namespace

// A fit needs several positions for each of the layer's columns, and gains little beyond a few
// hundred. A convolution on large images has that many in a few batches.
std::vector<Sample> choose_samples(std::span<const SubjectLayer> layers, int64_t batches) {
  constexpr int64_t kFewestPerColumn = 6;
  for (int64_t per_column = 256;; per_column = per_column * 7 / 8) {
    std::vector<Sample> samples;
    double bytes = 0;
    for (const SubjectLayer& layer : layers) {
      const Sample& sample = samples.emplace_back(layer.role == SubjectLayer::Role::kFitted
                                                      ? sample_of(layer, per_column, batches)
                                                      : Sample());
      const int64_t values = sample.batches * layer.positions_a_batch * layer.rows;
      bytes += sample.share * static_cast<double>(values) * sizeof(uint16_t);
    }
    if (bytes <= kRecordingBytes || per_column <= kFewestPerColumn) return samples;
  }
}

std::vector<int64_t> real_positions(const LayerCall& call) {
  if (call.real_positions.defined()) return call.real_positions.to_vector<int64_t>();
  std::vector<int64_t> positions(call.outputs.rows());
  std::iota(positions.begin(), positions.end(), 0);
  return positions;
}

Draw draw_positions(const LayerCall& call, std::span<const float> weights, const Sample& sample,
                    int64_t batch) {
  const std::vector<int64_t> candidates = real_positions(call);
  const double share =
      std::min(sample.share, sample.most_a_call / static_cast<double>(candidates.size()));
  const bool is_weighted = std::ssize(weights) == call.outputs.rows();
  Random random(derive_seed(batch, call.number));
  Draw draw;
  for (const int64_t position : candidates) {
    const double weight = is_weighted ? weights[position] : 1;
    if (weight == 0) continue;
    const double chance = share == 1 ? 1 : std::min(1.0, share * (1 + weight) / 2);
    if (random.uniform() >= chance) continue;
    draw.positions.push_back(position);
    draw.weights.push_back(static_cast<float>(weight * sample.share / chance));
  }
  return draw;
}

}  // namespace shflbw::prune
