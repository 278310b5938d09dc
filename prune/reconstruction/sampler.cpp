#include <algorithm>
#include <map>
#include <numeric>

#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/sampler.h>

namespace shflbw::prune {
namespace {

/// A pass with gradients takes about this many forward passes.
constexpr double kGradientPasses = 3;

/// Host [positions, M].
Tensor sums_at(const LayerCall& call, const Draw& draw) {
  return Patches(call.outputs, std::nullopt).at(draw.positions);
}

Recording::Key key_of(const LayerCall& call, int64_t batch) {
  return {batch, call.number, call.outputs.rows()};
}

/// Collects the rows of small calls, since only a deep product is fast.
class PendingRows {
 public:
  PendingRows(const SubjectLayer& layer, Ranks& ranks)
      : statistics_(layer.rows, layer.columns), ranks_(ranks) {}

  void add(const LayerRows& rows) {
    constexpr int64_t kDepth = 768;
    parts_.push_back(rows);
    count_ += rows.inputs.dim(0);
    lacks_drift_ |= !rows.drift.defined();
    if (count_ >= kDepth) flush();
  }

  /// If one call has changed its tokens, the others may have too, so none of their drift counts.
  LayerStatistics finish() {
    flush();
    if (lacks_drift_) statistics_.forget_drift();
    statistics_.sum_over(ranks_);
    return std::move(statistics_);
  }

 private:
  Tensor joined(Tensor LayerRows::* member) const {
    Shape shape = (parts_.front().*member).shape();
    shape.front() = count_;
    Tensor whole = Tensor::empty(shape);
    for (float* next = whole.data(); const LayerRows& part : parts_)
      next = std::ranges::copy(values_of(part.*member), next).out;
    return whole;
  }

  void flush() {
    if (parts_.empty()) return;
    statistics_.add(
        {joined(&LayerRows::inputs), lacks_drift_ ? Tensor() : joined(&LayerRows::drift),
         joined(&LayerRows::weights)},
        ranks_);
    parts_.clear();
    count_ = 0;
  }

  LayerStatistics statistics_;
  Ranks& ranks_;
  std::vector<LayerRows> parts_;
  int64_t count_ = 0;
  bool lacks_drift_ = false;
};

}  // namespace

Sampler::Sampler(Subject& subject, const CutRequest& request)
    : subject_(subject),
      request_(request),
      samples_(choose_samples(request.layers, request.config.calibration_batches)),
      sensitivity_(request.layers, request.hides_padding) {
  // Tokens have weights of their own. For pixels, a few batches give the outputs' importance.
  constexpr int64_t kFewestWeighed = 8;
  constexpr int64_t kOneWeighedIn = 16;
  for (size_t i = 0; i < samples_.size(); ++i) {
    const SubjectLayer& layer = request.layers[i];
    sampled_batches_ = std::max(sampled_batches_, samples_[i].batches);
    if (!layer.is_convolution) weighed_batches_ = std::max(weighed_batches_, samples_[i].batches);
    pass_work_ += static_cast<double>(layer.positions_a_batch * layer.rows * layer.columns);
  }
  if (sampled_batches_ == 0) return;
  const int64_t batches = request.config.calibration_batches;
  weighed_batches_ = std::max(
      {weighed_batches_, std::min(batches, kFewestWeighed), sampled_batches_ / kOneWeighedIn});
}

double Sampler::weighing_work() const {
  return kGradientPasses * pass_work_ * static_cast<double>(weighed_batches_);
}

double Sampler::recording_work() const {
  return pass_work_ * static_cast<double>(sampled_batches_);
}

double Sampler::statistics_work(size_t layer, int64_t thinning) const {
  // A layer runs again for the others in its block.
  constexpr double kRuns = 3;
  const SubjectLayer& own = request_.layers[layer];
  const auto rows = static_cast<double>(own.rows);
  const auto columns = static_cast<double>(own.columns);
  const auto positions = static_cast<double>(batches_of(layer, thinning) * own.positions_a_batch);
  return positions * columns * (kRuns * rows + samples_[layer].share * (columns / 2 + rows));
}

double solving_work(const SubjectLayer& layer) {
  if (layer.role != SubjectLayer::Role::kFitted) return 0;
  const auto rows = static_cast<double>(layer.rows);
  const auto columns = static_cast<double>(layer.columns);
  const auto groups = static_cast<double>(ceil_div(layer.rows, layer.spec.group_rows()));
  // The search for the groups takes about so many steps for each entry.
  constexpr double kSearch = 1e4;
  return columns * columns * (groups * columns / 2 + 8 * rows) + kSearch * rows * columns;
}

void Sampler::weigh(WorkMeter& meter) {
  meter.begin("batches weighed", weighed_batches_);
  in_rounds(
      *request_.ranks, 0, weighed_batches_,
      [&](int64_t batch) { return sensitivity_.weigh(subject_, batch); },
      [&](int64_t /*batch*/, const Findings& findings) {
        sensitivity_.add(findings);
        meter.advance(kGradientPasses * pass_work_);
      });
}

int64_t Sampler::batches_of(size_t layer, int64_t thinning) const {
  // Half of the batches at most are taken for being few, so that a probe finds others.
  constexpr int64_t kFewest = 4;
  const int64_t all = samples_[layer].batches;
  const int64_t fewest = std::min({kFewest, all, ceil_div(request_.config.calibration_batches, 2)});
  return std::max(fewest, ceil_div(all, thinning));
}

std::vector<size_t> Sampler::using_batch(std::vector<size_t> layers, int64_t batch,
                                         int64_t thinning) const {
  std::erase_if(layers, [&](size_t layer) { return batch >= batches_of(layer, thinning); });
  return layers;
}

void Sampler::watch(Pass pass, const std::function<void(const LayerCall&, const Draw&)>& visit) {
  const bool ends_early = std::ranges::all_of(
      pass.layers, [&](size_t layer) { return request_.layers[layer].runs_once; });
  size_t layers_left = pass.layers.size();
  pass.visit = [&](const LayerCall& call) {
    visit(call, draw_positions(call, sensitivity_.weights(call, pass.batch), samples_[call.layer],
                               pass.batch));
    return !ends_early || call.number > 0 || --layers_left > 0;
  };
  subject_.run(pass);
}

void Sampler::record(WorkMeter& meter) {
  recordings_.resize(samples_.size());
  std::vector<size_t> layers(samples_.size());
  std::iota(layers.begin(), layers.end(), 0);
  for (const size_t layer : layers) {
    const Sample& sample = samples_[layer];
    recordings_[layer].reserve(static_cast<int64_t>(sample.most_a_call) *
                               request_.layers[layer].rows *
                               ceil_div(sample.batches, request_.ranks->size()));
  }
  meter.begin("batches recorded", sampled_batches_);
  in_rounds(
      *request_.ranks, 0, sampled_batches_,
      [&](int64_t batch) {
        watch({.batch = batch, .layers = using_batch(layers, batch, 1), .needs_inputs = false},
              [&](const LayerCall& call, const Draw& draw) {
                recordings_[call.layer].add(key_of(call, batch), sums_at(call, draw));
              });
        return Findings();
      },
      [&](int64_t /*batch*/, const Findings& /*findings*/) { meter.advance(pass_work_); });
}

// Four tensors for each call: the layer's number, and its LayerRows.
Findings Sampler::take_rows(const std::vector<size_t>& layers, int64_t batch) {
  Findings findings;
  watch({batch, Pass::Kind::kOnward, layers}, [&](const LayerCall& call, const Draw& draw) {
    if (draw.positions.empty()) return;
    Tensor drift =
        recordings_.empty() ? Tensor() : recordings_[call.layer].sums(key_of(call, batch));
    if (drift.defined() && drift.dim(0) != std::ssize(draw.positions)) drift = {};
    if (drift.defined()) add_scaled(drift, sums_at(call, draw), -1);
    findings.insert(findings.end(), {Tensor::from(std::vector{static_cast<int64_t>(call.layer)}),
                                     Patches(call.input, call.convolution).at(draw.positions),
                                     drift, Tensor::from(draw.weights)});
  });
  return findings;
}

std::vector<LayerStatistics> Sampler::take_statistics(const std::vector<size_t>& layers,
                                                      int64_t thinning, WorkMeter& meter) {
  std::map<size_t, PendingRows> pending;
  int64_t needed = 0;
  for (const size_t layer : layers) {
    pending.try_emplace(layer, request_.layers[layer], *request_.ranks);
    needed = std::max(needed, batches_of(layer, thinning));
  }
  in_rounds(
      *request_.ranks, 0, needed,
      [&](int64_t batch) { return take_rows(using_batch(layers, batch, thinning), batch); },
      [&](int64_t /*batch*/, const Findings& found) {
        for (size_t i = 0; i < found.size(); i += 4)
          pending.at(*found[i].data<int64_t>()).add({found[i + 1], found[i + 2], found[i + 3]});
      });
  std::vector<LayerStatistics> statistics;
  for (const size_t layer : layers) {
    statistics.push_back(pending.at(layer).finish());
    if (has_gradients(layer)) statistics.back().importance = sensitivity_.importance(layer);
    if (!recordings_.empty()) recordings_[layer] = {};
    meter.count(statistics_work(layer, thinning));
  }
  return statistics;
}

}  // namespace shflbw::prune
