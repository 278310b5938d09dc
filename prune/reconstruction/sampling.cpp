#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/random.h>
#include <shflbw/prune/reconstruction/sampling.h>

namespace shflbw::prune {

// A fit needs several positions for each of the layer's columns, and gains little beyond a few
// hundred. A convolution on large images has that many in a few batches.
std::vector<Sample> choose_samples(std::span<const SampledLayer> layers, int64_t batches) {
  constexpr int64_t kNarrowest = 512;
  constexpr int64_t kFewestBatches = 4;
  constexpr int64_t kFewestPerColumn = 6;
  for (int64_t per_column = 256;; per_column = per_column * 3 / 4) {
    std::vector<Sample> samples;
    double bytes = 0;
    for (const SampledLayer& layer : layers) {
      const int64_t wanted = per_column * std::max(layer.columns, kNarrowest);
      // Neighbouring pixels say much the same, so the sample is spread over twice as many.
      const int64_t positions_a_batch = std::max<int64_t>(1, layer.positions_a_batch);
      Sample& sample = samples.emplace_back();
      sample.batches =
          std::min(batches, std::max(kFewestBatches, ceil_div(2 * wanted, positions_a_batch)));
      const auto available = static_cast<double>(sample.batches * positions_a_batch);
      sample.share = std::min(1.0, static_cast<double>(wanted) / available);
      bytes += sample.share * available * static_cast<double>(layer.rows * size_of(DType::kF32));
    }
    if (bytes <= kRecordingBytes || per_column <= kFewestPerColumn) return samples;
  }
}

std::vector<int64_t> sample_positions(int64_t count, double share, int64_t batch, int64_t call) {
  Random random(derive_seed(batch, call));
  std::vector<int64_t> positions;
  for (int64_t position = 0; position < count; ++position) {
    if (random.uniform() < share) positions.push_back(position);
  }
  return positions;
}

ProbeGradient probe_gradient(const Tensor& logits, const Tensor& padding_marks, uint64_t seed) {
  ProbeGradient probe{logits.plain().to(Device::kCpu).clone()};
  const auto marks = padding_marks.defined() ? padding_marks.to_vector<int32_t>()
                                             : std::vector<int32_t>(logits.rows());
  const int64_t classes = logits.dim(-1);
  Random random(seed);
  std::vector<float> noise(classes);
  for (int64_t row = 0; row < logits.rows(); ++row) {
    const std::span values(probe.values.data() + row * classes, classes);
    if (marks.at(row) < 0) {
      std::ranges::fill(values, 0.F);
      continue;
    }
    ++probe.predictions;
    const float top = std::ranges::max(values);
    float total = 0;
    for (float& value : values) total += value = std::exp(value - top);
    float noise_sum = 0;
    for (int64_t c = 0; c < classes; ++c) {
      values[c] /= total;
      noise_sum += noise[c] = (random.bits() % 2 == 0 ? 1.F : -1.F) * std::sqrt(values[c]);
    }
    for (int64_t c = 0; c < classes; ++c) values[c] = noise[c] - values[c] * noise_sum;
  }
  probe.values = probe.values.to(logits.device());
  return probe;
}

std::vector<double> importance_from(std::vector<double> squared_gradients, double predictions) {
  // An output that the batches happened not to need may matter on other inputs.
  constexpr double kFloor = 0.01;
  const double mean = std::accumulate(squared_gradients.begin(), squared_gradients.end(), 0.0) /
                      static_cast<double>(squared_gradients.size());
  for (double& value : squared_gradients)
    value = (value + kFloor * mean) / std::max(predictions, 1.0);
  return squared_gradients;
}

}  // namespace shflbw::prune
