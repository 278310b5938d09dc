#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/gradient_listener.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/affine.h>
#include <shflbw/prune/calibration.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

void level_gates(const Tensor& sizes, int gates) {
  const auto sum_of = [](const Tensor& part) {
    return std::accumulate(part.data(), part.data() + part.size(), 0.0);
  };
  const double share = sum_of(sizes) / gates;
  const int64_t rows = sizes.dim(0) / gates;
  for (int gate = 0; gate < gates; ++gate) {
    const Tensor part = sizes.slice(gate * rows, (gate + 1) * rows);
    if (const double sum = sum_of(part); sum > 0) scale(part, static_cast<float>(share / sum));
  }
}

Tensor root_mean(const Tensor& sums, int64_t count) {
  Tensor roots = as_matrix(sums.to(Device::kCpu));
  const std::span values(roots.data(), roots.size());
  for (float& value : values) value = std::sqrt(value / static_cast<float>(count));
  if (std::ranges::all_of(values, [](float value) { return value == 0; })) fill(roots, 1);
  return roots;
}

/// A batch of images has many more patches than a refit needs.
Tensor sampled_rows(const Patches& patches, Random& random) {
  constexpr int64_t kMostRows = 4096;
  std::vector<int64_t> positions(std::min(patches.count(), kMostRows));
  for (int64_t i = 0; i < std::ssize(positions); ++i)
    positions[i] = patches.count() <= kMostRows ? i : random.below(patches.count());
  return patches.at(positions);
}

}  // namespace

CutContext::CutContext(const ScheduleContext& schedule)
    : model(schedule.model),
      steps(schedule.steps),
      calibration_loss(schedule.calibration_loss),
      note(schedule.note),
      calibration_batch(schedule.calibration_batch),
      run_workload(schedule.run_workload) {}

CalibrationScope::CalibrationScope(Module& model, Mode mode)
    : model_(model), was_training_(model.is_training()) {
  model.unpack();
  if (mode == Mode::kEvaluation) model.set_training(false);
  for (const Named<Parameter>& parameter : model.parameters()) {
    const Tensor& value = parameter.item->value();
    if (model.is_training() && !parameter.item->is_learned()) {
      statistics_.emplace_back(value, value.clone());
    }
  }
}

CalibrationScope::~CalibrationScope() {
  for (const auto& [live, saved] : statistics_) live.copy_from(saved);
  for (const Named<Weight>& weight : model_.weights()) {
    weight.item->set_observer({});
    weight.item->set_tap({});
    weight.item->set_frozen(false);
  }
  model_.unpack();
  if (model_.is_training() != was_training_) model_.set_training(was_training_);
  clear_gradients();
}

void CalibrationScope::clear_gradients() const {
  for (const auto& [name, variable] : model_.learned_variables()) variable.clear_grad();
}

std::vector<Tensor> gradient_sizes(const CutContext& context, int64_t batches,
                                   std::span<Weight* const> weights, Ranks& ranks) {
  const CalibrationScope scope(context.model);
  std::vector<Tensor> sums;
  for (const Weight* weight : weights) sums.push_back(Tensor::zeros_like(weight->value()));
  for (int64_t batch = 0; batch < batches; ++batch) {
    StopCheck::poll();
    scope.clear_gradients();
    if (const Variable loss = context.calibration_loss(batch); loss.defined()) loss.backward();
    for (const Weight* weight : weights) {
      ensure_gradient(weight->variable());
      ranks.start_sum(weight->variable().grad());
    }
    ranks.finish_sums();
    for (size_t i = 0; i < weights.size(); ++i) {
      const Tensor grad = weights[i]->variable().grad();
      add_product(sums[i], grad, grad);
    }
  }
  for (size_t i = 0; i < weights.size(); ++i) {
    sums[i] = root_mean(sums[i], batches);
    if (weights[i]->gates() > 1) level_gates(sums[i], weights[i]->gates());
  }
  return sums;
}

std::vector<LayerStatistics> input_statistics(const CutContext& context, int64_t batches,
                                              std::span<Weight* const> weights, Ranks& ranks) {
  std::vector<LayerStatistics> statistics;
  statistics.reserve(weights.size());
  const CalibrationScope scope(context.model);
  for (Weight* weight : weights) {
    const Tensor matrix = as_matrix(weight->value());
    LayerStatistics& own =
        statistics.emplace_back(matrix.dim(0), matrix.dim(1), Tensor::zeros({matrix.dim(1)}));
    weight->set_observer([&own, weight, random = Random(0)](const Tensor& input) mutable {
      own.add({sampled_rows(Patches(input, weight->convolution()), random)});
    });
  }
  const NoGrad no_grad;
  for (int64_t batch = 0; batch < batches; ++batch) context.calibration_loss(batch);
  for (LayerStatistics& own : statistics) own.sum_over(ranks);
  return statistics;
}

void refresh_statistics(const CutContext& context, int64_t batches) {
  if (!context.calibration_batch && !context.calibration_loss) return;
  std::vector<std::pair<Tensor, Tensor>> statistics;  // The live one, and its sum over the batches.
  for (const auto& [name, parameter, aliases] : context.model.parameters()) {
    if (!parameter->is_learned() &&
        (name.ends_with("running_mean") || name.ends_with("running_var"))) {
      statistics.emplace_back(parameter->value(), Tensor::zeros_like(parameter->value()));
    }
  }
  if (statistics.empty() || !context.model.is_training()) return;
  {
    const CalibrationScope scope(context.model);
    const NoGrad no_grad;
    for (int64_t batch = 0; batch < batches; ++batch) {
      // From zero, a statistic moves to the batch's own times the momentum.
      for (const auto& [live, sum] : statistics) fill(live, 0);
      if (context.calibration_batch) {
        context.calibration_batch(batch).logits();
      } else {
        context.calibration_loss(batch);
      }
      for (const auto& [live, sum] : statistics) add_scaled(sum, live);
    }
  }
  for (const auto& [live, sum] : statistics) {
    // A norm that the batches did not reach has no new statistics.
    if (dot(sum, sum).value().item() == 0) continue;
    scale(sum, 1 / (static_cast<float>(batches) * kBatchNormMomentum));
    live.copy_from(sum);
  }
}

std::vector<double> count_multiply_adds(Module& model, std::span<Weight* const> weights,
                                        const std::function<void()>& run) {
  std::vector<double> counts(weights.size());
  const CalibrationScope scope(model, CalibrationScope::Mode::kEvaluation);
  for (size_t i = 0; i < weights.size(); ++i) {
    weights[i]->set_tap(
        [&counts, i](const Affine& layer, const Tensor& /*input*/, const Variable& sum) {
          counts[i] += static_cast<double>(sum.value().rows() * layer.weight().value().size());
          return sum;
        });
  }
  const NoGrad no_grad;
  run();
  return counts;
}

}  // namespace shflbw::prune
