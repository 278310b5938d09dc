#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/pricing.h>

namespace shflbw::prune {
namespace {

/// Probing a batch takes about this many forward passes.
constexpr double kProbePasses = 4;

/// The sum over a call's examples of (the sum over their positions of gradient . change)^2.
double squared_effect(const LayerCall& call, const Tensor& weight_change,
                      const Tensor& bias_change) {
  constexpr size_t kPositionsAtOnce = 1024;
  const Patches inputs(call.input, call.convolution);
  const Tensor gradient = call.outputs.plain().to(Device::kCpu);
  const std::vector<int64_t> positions = real_positions(call);
  if (positions.empty()) return 0;
  std::vector<double> effects(gradient.rank() > 1 ? gradient.dim(0) : 1);
  const int64_t length = gradient.rows() / std::ssize(effects);
  for (size_t first = 0; first < positions.size(); first += kPositionsAtOnce) {
    const auto some =
        std::span(positions).subspan(first, std::min(kPositionsAtOnce, positions.size() - first));
    const Tensor changes = times_transposed(inputs.at(some), weight_change);
    for (int64_t row = 0; const int64_t position : some) {
      const std::span own = row_of(gradient, position);
      effects[position / length] +=
          inner_product(own, row_of(changes, row++)) + inner_product(own, values_of(bias_change));
    }
  }
  double sum = 0;
  for (const double effect : effects) sum += effect * effect;
  return sum;
}

}  // namespace

Pricing::Pricing(Subject& subject, const CutRequest& request, Sampler& sampler)
    : subject_(subject), request_(request), sampler_(sampler) {
  bool has_tokens = false;
  for (size_t i = 0; i < request.layers.size(); ++i) {
    const SubjectLayer& layer = request.layers[i];
    if (!layer.is_allocated || layer.role != SubjectLayer::Role::kFitted) continue;
    if (layer.multiply_adds > 0 && has_room_to_allocate(request.config)) layers_.push_back(i);
    has_tokens |= !layer.is_convolution;
  }
  // A picture has many more positions than a sentence.
  constexpr int64_t kFewestBatches = 4;
  const int64_t batches = request.config.calibration_batches;
  const int64_t least = std::min(kFewestBatches, ceil_div(batches, 2));
  thinning_ = has_tokens ? 2 : 4;
  probed_batches_ = layers_.empty() ? 0 : std::max(least, batches / (has_tokens ? 4 : 8));
}

double Pricing::work() const {
  double work = kProbePasses * sampler_.pass_work() * static_cast<double>(probed_batches_);
  for (const size_t layer : layers_)
    work += sampler_.statistics_work(layer, thinning_) + solving_work(request_.layers[layer]);
  return work;
}

// The changes of the weight and the bias, the error of that fit, and the curve's points [N, 2].
Findings Pricing::try_cut(size_t layer, const LayerStatistics& statistics) const {
  const PruneConfig& config = request_.config;
  const double lowest = lowest_density(config);
  const LayerValues values = subject_.read(layer);
  const Tensor matrix = folded_matrix(values);
  const ErrorCurve curve = naming_layer(request_.layers[layer], [&] {
    return error_curve(matrix, statistics, request_.layers[layer].spec, lowest,
                       options_for(values, config.refit_damping));
  });
  add_scaled(curve.example.weight, matrix, -1);
  std::vector<float> points;
  for (const auto& [density, error] : curve.points)
    points.insert(points.end(), {static_cast<float>(density), static_cast<float>(error)});
  return {curve.example.weight, curve.example.bias_change,
          Tensor::from(std::vector{static_cast<float>(curve.example_error)}),
          Tensor::from(points, {std::ssize(curve.points), 2})};
}

void Pricing::try_cuts(const std::vector<size_t>& layers, WorkMeter& meter) {
  const std::vector<LayerStatistics> statistics =
      sampler_.take_statistics(layers, thinning_, meter);
  for (size_t k = 0; k < layers.size(); ++k) {
    const size_t layer = layers[k];
    if (statistics[k].positions() > 0 && sampler_.has_gradients(layer)) {
      const Findings found =
          from_first_rank(*request_.ranks, [&] { return try_cut(layer, statistics[k]); });
      Trial& trial = trials_[layer] = {{}, found[2].item(), found[0], found[1]};
      for (int64_t point = 0; point < found[3].dim(0); ++point)
        trial.curve.push_back({row_of(found[3], point)[0], row_of(found[3], point)[1]});
    }
    meter.advance(solving_work(request_.layers[layer]));
  }
}

// [1] for each layer that a gradient reached.
Findings Pricing::probe(int64_t batch) const {
  Findings effects(request_.layers.size());
  Pass pass{.batch = batch, .kind = Pass::Kind::kGradients};
  for (const auto& [layer, trial] : trials_) pass.layers.push_back(layer);
  pass.visit = [&](const LayerCall& call) {
    const Trial& trial = trials_.at(call.layer);
    Tensor& effect = effects[call.layer];
    if (!effect.defined()) effect = Tensor::zeros({1});
    *effect.data() +=
        static_cast<float>(squared_effect(call, trial.weight_change, trial.bias_change));
    return true;
  };
  if (!pass.layers.empty()) subject_.run(pass);
  return effects;
}

double Pricing::probed_positions(size_t layer) const {
  return static_cast<double>(probed_batches_ * request_.layers[layer].positions_a_batch);
}

double Pricing::correction(size_t layer) const {
  const auto found = trials_.find(request_.layers[layer].partner.value_or(layer));
  if (found == trials_.end()) return 1;
  const auto& [probed, trial] = *found;
  if (!trial.effect || !std::isfinite(*trial.effect)) return 1;
  // A cut that does no measurable harm says nothing about deeper ones.
  const double rounding = 1e-6 * trial.curve.back().error + std::numeric_limits<float>::min();
  return (*trial.effect / probed_positions(probed) + rounding) / (trial.error + rounding);
}

std::map<size_t, PricedLayer> Pricing::measure(WorkMeter& meter) {
  // No layer changes, so they share passes as far as memory allows. No recording exists yet.
  constexpr int64_t kProductsAPass = int64_t{1} << 27;
  meter.begin("layers measured", std::ssize(layers_));
  subject_.rewind();
  std::vector<size_t> shared;
  for (int64_t products = 0; const size_t layer : layers_) {
    const int64_t columns = request_.layers[layer].columns;
    if (!shared.empty() && products + columns * columns > kProductsAPass) {
      try_cuts(std::exchange(shared, {}), meter);
      products = 0;
    }
    shared.push_back(layer);
    products += columns * columns;
  }
  try_cuts(shared, meter);
  subject_.rewind();

  const int64_t batches = request_.config.calibration_batches;
  meter.begin("batches probed", probed_batches_);
  in_rounds(
      *request_.ranks, batches - probed_batches_, batches,
      [&](int64_t batch) { return probe(batch); },
      [&](int64_t /*batch*/, const Findings& effects) {
        for (auto& [layer, trial] : trials_) {
          if (effects[layer].defined())
            trial.effect = trial.effect.value_or(0) + effects[layer].item();
        }
        meter.advance(kProbePasses * sampler_.pass_work());
      });

  std::map<size_t, PricedLayer> priced;
  for (const auto& [layer, trial] : trials_) {
    PricedLayer& own = priced[layer] = {request_.layers[layer].multiply_adds, trial.curve};
    const double factor = correction(layer) * probed_positions(layer);
    for (ErrorPoint& point : own.curve) point.error *= factor;
  }
  trials_.clear();
  return priced;
}

}  // namespace shflbw::prune
