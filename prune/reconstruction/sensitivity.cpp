#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/random.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/sampling.h>
#include <shflbw/prune/reconstruction/sensitivity.h>

namespace shflbw::prune {
namespace {

/// Turns one example's squared gradients, which are negative on padding, into weights. Every
/// example counts alike, and a token that this one did not need still counts a little.
void weigh_example(std::span<float> squares) {
  constexpr double kEvenShare = 0.1;
  double sum = 0;
  double tokens = 0;
  for (const float square : squares) {
    sum += std::max(square, 0.F);
    tokens += square < 0 ? 0 : 1;
  }
  const bool has_gradient = sum > 0 && std::isfinite(sum);
  for (float& square : squares) {
    const double relative = has_gradient ? square * tokens / sum : 1;
    square = square < 0 ? 0 : static_cast<float>(kEvenShare + (1 - kEvenShare) * relative);
  }
}

}  // namespace

Tensor probe_gradient(const Tensor& logits, const Tensor& padding_marks, uint64_t seed) {
  // With one prediction an example, a confident model would give almost nothing but zeros.
  const float temperature = logits.rank() > 2 ? 1 : 2;
  const Tensor probe = logits.plain().to(Device::kCpu).clone();
  const auto marks = padding_marks.defined() ? padding_marks.to_vector<int32_t>()
                                             : std::vector<int32_t>(logits.rows());
  const int64_t classes = logits.dim(-1);
  Random random(seed);
  std::vector<float> noise(classes);
  for (int64_t row = 0; row < logits.rows(); ++row) {
    const std::span values = row_of(probe, row);
    if (marks.at(row) < 0) {
      std::ranges::fill(values, 0.F);
      continue;
    }
    const float top = std::ranges::max(values);
    float total = 0;
    for (float& value : values) total += value = std::exp((value - top) / temperature);
    float noise_sum = 0;
    for (int64_t c = 0; c < classes; ++c) {
      values[c] /= total;
      noise_sum += noise[c] = (random.bits() % 2 == 0 ? 1.F : -1.F) * std::sqrt(values[c]);
    }
    for (int64_t c = 0; c < classes; ++c) values[c] = noise[c] - values[c] * noise_sum;
  }
  return probe.to(logits.device());
}

Sensitivity::Sensitivity(std::span<const SubjectLayer> layers, bool hides_padding)
    : layers_(layers), hides_padding_(hides_padding) {
  for (const SubjectLayer& layer : layers) tracks_.push_back({std::vector<double>(layer.rows)});
}

// Each layer's finding is [M + 1]: the sums of its squared gradients, and their number.
Findings Sensitivity::weigh(Subject& subject, int64_t batch) {
  Pass pass{.batch = batch, .kind = Pass::Kind::kGradients, .needs_inputs = false};
  Findings findings(layers_.size());
  for (size_t i = 0; i < layers_.size(); ++i) {
    const size_t source = layers_[i].partner.value_or(i);
    if (layers_[i].role != SubjectLayer::Role::kFitted || findings[source].defined()) continue;
    pass.layers.push_back(source);
    findings[source] = Tensor::zeros({layers_[source].rows + 1});
  }
  pass.visit = [&](const LayerCall& call) {
    const Tensor gradient = call.outputs.plain().to(Device::kCpu);
    const std::span sums = values_of(findings[call.layer]);
    std::vector<float> squares(gradient.rows(), -1);
    for (const int64_t position : real_positions(call)) {
      const std::span row = row_of(gradient, position);
      if (hides_padding_ && std::ranges::all_of(row, [](float g) { return g == 0; })) continue;
      for (size_t i = 0; i < row.size(); ++i) sums[i] += row[i] * row[i];
      sums.back() += 1;
      if (!call.convolution) squares[position] = static_cast<float>(inner_product(row, row));
    }
    if (call.convolution || squares.empty()) return true;
    const size_t length = squares.size() / (gradient.rank() > 1 ? gradient.dim(0) : 1);
    for (size_t first = 0; first < squares.size(); first += length)
      weigh_example(std::span(squares).subspan(first, length));
    tracks_[call.layer].weights[{batch, call.number}] = std::move(squares);
    return true;
  };
  subject.run(pass);
  return findings;
}

void Sensitivity::add(const Findings& findings) {
  for (size_t i = 0; i < findings.size(); ++i) {
    if (!findings[i].defined()) continue;
    Track& track = tracks_[i];
    const std::span sums = values_of(findings[i]);
    for (size_t row = 0; row < track.squares.size(); ++row) track.squares[row] += sums[row];
    track.positions += sums.back();
  }
}

std::vector<float> Sensitivity::importance(size_t layer) const {
  // An output that the batches happened not to need may matter on other inputs.
  constexpr double kFloor = 0.01;
  const Track& track = tracks_[layers_[layer].partner.value_or(layer)];
  const double mean = std::accumulate(track.squares.begin(), track.squares.end(), 0.0) /
                      static_cast<double>(track.squares.size());
  if (mean == 0) return {};
  std::vector<float> importance;
  importance.reserve(track.squares.size());
  for (const double square : track.squares)
    importance.push_back(static_cast<float>((square + kFloor * mean) / track.positions));
  return importance;
}

std::span<const float> Sensitivity::weights(const LayerCall& call, int64_t batch) const {
  const auto& known = tracks_[call.layer].weights;
  const auto found = known.find({batch, call.number});
  return found == known.end() ? std::span<const float>() : found->second;
}

}  // namespace shflbw::prune
