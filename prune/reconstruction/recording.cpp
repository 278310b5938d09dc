#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/reconstruction/recording.h>

namespace shflbw::prune {
namespace {

/// Ends a pass through the model once the layers of interest have run.
struct LayersAreDone : std::exception {};

bool marks_padding(const Tensor& marks) {
  return marks.defined() &&
         std::ranges::any_of(marks.to_vector<int32_t>(), [](int32_t mark) { return mark < 0; });
}

/// Host [positions, M], from [..., M].
Tensor rows_at(const Tensor& sums, std::span<const int64_t> positions) {
  return Patches(sums, std::nullopt).at(positions);
}

}  // namespace

Recording::Recording(const ScheduleContext& context, int64_t batches,
                     std::span<Weight* const> weights, Ranks& ranks)
    : context_(context), ranks_(ranks), scope_(context.model, CalibrationScope::Mode::kEvaluation) {
  for (Weight* weight : weights) add_track(*weight);
  has_padding_ = survey(batches);
  choose_samples(batches);
  track_partners();
  // The gradients tell padding from tokens. Without padding, a few batches give the importance.
  constexpr int64_t kMostWithGradients = 16;
  const int64_t with_gradients =
      has_padding_ ? batches : std::min(ceil_div(batches, 4), kMostWithGradients);
  int64_t needed = with_gradients;
  for (const Track& track : tracks_) needed = std::max(needed, track.sample.batches);
  int64_t predictions = 0;
  for (int64_t batch = ranks.rank(); batch < needed; batch += ranks.size()) {
    predictions += record(batch, batch < with_gradients);
  }
  finish_importance(predictions);
  for (const Track& track : tracks_) track.weight->set_tap({});
  context.model.pack(Kernels::kSparse);
}

bool Recording::survey(int64_t batches) {
  std::vector<int64_t> positions(tracks_.size());
  for (size_t index = 0; index < tracks_.size(); ++index) {
    tracks_[index].weight->set_tap(
        [&, index](const Affine& layer, const Tensor& /*input*/, const Variable& sum) {
          Track& track = tracks_[index];
          if (!track.layer) order_.push_back(index);
          track.layer = layer;
          positions[index] += sum.value().rows();
          track.positions_a_batch = std::max(track.positions_a_batch, positions[index]);
          return sum;
        });
  }
  const NoGrad no_grad;
  bool may_be_padded = false;
  // A single batch could be the short remainder of an epoch.
  constexpr int64_t kSurveyed = 3;
  for (int64_t index = 0; index < std::min(batches, kSurveyed); ++index) {
    std::ranges::fill(positions, 0);
    const CalibrationBatch batch = context_.calibration_batch(index);
    may_be_padded |= batch.logits().value().rank() > 2 || marks_padding(batch.padding_marks);
  }
  for (const Track& track : tracks_) track.weight->set_tap({});
  return may_be_padded;
}

void Recording::choose_samples(int64_t batches) {
  std::vector<SampledLayer> layers;
  for (const size_t index : order_) {
    const Tensor matrix = as_matrix(tracks_[index].weight->value());
    layers.push_back({matrix.dim(0), matrix.dim(1), tracks_[index].positions_a_batch});
  }
  const std::vector<Sample> samples = prune::choose_samples(layers, batches);
  for (size_t k = 0; k < order_.size(); ++k) tracks_[order_[k]].sample = samples[k];
}

// A product that is added into another's has that one's gradients, even if that one is not cut.
void Recording::track_partners() {
  for (const Named<Weight>& weight : context_.model.weights()) {
    const auto is_partner = [&](size_t index) { return layer(index).partner() == weight.item; };
    if (std::ranges::any_of(order_, is_partner) &&
        std::ranges::find(tracks_, weight.item, &Track::weight) == tracks_.end()) {
      add_track(*weight.item);
    }
  }
}

void Recording::add_track(Weight& weight) {
  tracks_.push_back({.weight = &weight, .importance = std::vector<double>(weight.value().dim(0))});
}

int64_t Recording::record(int64_t batch, bool with_gradients) {
  for (Track& track : tracks_) {
    track.weight->set_tap(
        [this, &track, batch](const Affine& /*layer*/, const Tensor& /*input*/,
                              const Variable& sum) { return record_call(track, batch, sum); });
  }
  const CalibrationBatch inputs = context_.calibration_batch(batch);
  if (!with_gradients) {
    const NoGrad no_grad;
    inputs.logits();
    return 0;
  }
  const Variable logits = inputs.logits();
  const ProbeGradient probe = probe_gradient(logits.value(), inputs.padding_marks, batch);
  dot(logits, probe.values).backward();
  scope_.clear_gradients();
  return probe.predictions;
}

Variable Recording::record_call(Track& track, int64_t batch, const Variable& sum) {
  std::vector<Call>& calls = track.calls[batch];
  const size_t number = calls.size();
  Call& call = calls.emplace_back();
  if (batch < track.sample.batches) {
    call.positions = sample_positions(sum.value().rows(), track.sample.share, batch,
                                      static_cast<int64_t>(number));
    call.sums = rows_at(sum.value(), call.positions);
  }
  return Variable::record(sum.value(), {&sum},
                          [&track, &calls, number](const Tensor& grad, InputGradients& inputs) {
                            const Tensor host = grad.to(Device::kCpu);
                            const int64_t outputs = host.dim(-1);
                            for (int64_t position = 0; position < host.rows(); ++position) {
                              const std::span row(host.data() + position * outputs, outputs);
                              for (int64_t i = 0; i < outputs; ++i)
                                track.importance[i] += row[i] * row[i];
                              calls[number].reached.push_back(
                                  std::ranges::any_of(row, [](float g) { return g != 0; }) ? 1 : 0);
                            }
                            inputs.add(0, grad);
                          });
}

void Recording::finish_importance(int64_t predictions) {
  const double total = ranks_.sum({static_cast<double>(predictions)}).front();
  for (Track& track : tracks_)
    track.importance = importance_from(ranks_.sum(track.importance), total);
}

void Recording::compare_call(const Track& track, const Call& call, const Tensor& input,
                             const Tensor& sums, LayerStatistics& statistics) const {
  std::vector<int64_t> positions;
  std::vector<int64_t> places;  // Among the recorded sums.
  for (int64_t place = 0; place < std::ssize(call.positions); ++place) {
    const int64_t position = call.positions[place];
    if (has_padding_ && !call.reached.empty() && call.reached[position] == 0) continue;
    positions.push_back(position);
    places.push_back(place);
  }
  if (positions.empty()) return;
  const Tensor drift = rows_at(call.sums, places);
  add_scaled(drift, rows_at(sums, positions), -1);
  statistics.add(Patches(input, track.weight->convolution()).at(positions), drift);
}

void Recording::compare(std::span<const size_t> indices, int64_t batch,
                        std::vector<LayerStatistics>& statistics) const {
  size_t calls_left = 0;
  std::vector<size_t> calls_seen(indices.size());
  for (size_t k = 0; k < indices.size(); ++k) {
    const Track& track = tracks_[indices[k]];
    if (batch >= track.sample.batches || !track.calls.contains(batch)) continue;
    calls_left += track.calls.at(batch).size();
    track.weight->set_tap(
        [&, k](const Affine& /*layer*/, const Tensor& input, const Variable& sum) {
          const Call& call = track.calls.at(batch).at(calls_seen[k]++);
          compare_call(track, call, input, sum.value(), statistics[k]);
          if (--calls_left == 0) throw LayersAreDone();
          return sum;
        });
  }
  if (calls_left == 0) return;
  const NoGrad no_grad;
  try {
    context_.calibration_batch(batch).logits();
  } catch (const LayersAreDone&) {
    for (const size_t index : indices) tracks_[index].weight->set_tap({});
    return;
  }
  fail_input("the model took another path on the same calibration batch");
}

std::vector<LayerStatistics> Recording::take_statistics(std::span<const size_t> indices) {
  std::vector<LayerStatistics> statistics;
  int64_t batches = 0;
  for (const size_t index : indices) {
    const Track& track = tracks_[index];
    const Tensor matrix = as_matrix(track.weight->value());
    statistics.emplace_back(matrix.dim(0), matrix.dim(1));
    track.weight->unpack();
    batches = std::max(batches, track.sample.batches);
  }
  for (int64_t batch = 0; batch < batches; ++batch) compare(indices, batch, statistics);
  for (size_t k = 0; k < indices.size(); ++k) finish_statistics(indices[k], statistics[k]);
  return statistics;
}

void Recording::finish_statistics(size_t index, LayerStatistics& statistics) {
  Track& track = tracks_[index];
  track.calls.clear();
  statistics.count = ranks_.sum({statistics.count}).front();
  for (const Tensor& sum :
       {statistics.input_sum, statistics.drift_sum, statistics.gram, statistics.drift_cross}) {
    ranks_.start_sum(sum);
    ranks_.finish_sums();
  }

  const auto partner = std::ranges::find(tracks_, layer(index).partner(), &Track::weight);
  const std::vector<double>& importance = (partner != tracks_.end() ? *partner : track).importance;
  if (std::ranges::any_of(importance, [](double value) { return value != 0; })) {
    statistics.importance.assign(importance.begin(), importance.end());
  }
}

}  // namespace shflbw::prune
