#include <algorithm>
#include <cmath>

#include <shflbw/core/gradient_listener.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/calibration.h>

namespace shflbw::prune {
namespace {

/// Undoes the side effects of calibration when it goes out of scope.
class CalibrationScope {
 public:
  explicit CalibrationScope(const Module& model) : model_(model) {
    for (const Named<Parameter>& parameter : model.parameters()) {
      const Tensor& value = parameter.item->value();
      if (!parameter.item->is_learned()) statistics_.emplace_back(value, value.clone());
    }
  }
  ~CalibrationScope() {
    for (const auto& [live, saved] : statistics_) live.copy_from(saved);
    for (const Named<Weight>& weight : model_.weights()) weight.item->set_observer({});
    clear_gradients();
  }
  CalibrationScope(const CalibrationScope&) = delete;
  CalibrationScope& operator=(const CalibrationScope&) = delete;

  void clear_gradients() const {
    for (const auto& [name, variable] : model_.learned_variables()) variable.clear_grad();
  }

 private:
  const Module& model_;
  std::vector<std::pair<Tensor, Tensor>> statistics_;
};

Tensor root_mean(const Tensor& sums, int64_t count) {
  Tensor roots = as_matrix(sums.to(Device::kCpu));
  const std::span values(roots.data(), roots.size());
  for (float& value : values) value = std::sqrt(value / static_cast<float>(count));
  if (std::ranges::all_of(values, [](float value) { return value == 0; })) fill(roots, 1);
  return roots;
}

}  // namespace

std::vector<Tensor> gradient_sizes(const ScheduleContext& context, int64_t batches,
                                   std::span<Weight* const> weights, Ranks& ranks) {
  const CalibrationScope scope(context.model);
  std::vector<Tensor> sums;
  for (const Weight* weight : weights) sums.push_back(Tensor::zeros_like(weight->value()));
  for (int64_t batch = 0; batch < batches; ++batch) {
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
  for (Tensor& sum : sums) sum = root_mean(sum, batches);
  return sums;
}

std::vector<InputGram> input_grams(const ScheduleContext& context, int64_t batches,
                                   std::span<Weight* const> weights, Ranks& ranks) {
  std::vector<InputGram> grams;
  grams.reserve(weights.size());
  const CalibrationScope scope(context.model);
  for (Weight* weight : weights) {
    InputGram& gram = grams.emplace_back(as_matrix(weight->value()).dim(1), weight->convolution());
    weight->set_observer([&gram](const Tensor& input) { gram.add(input); });
  }
  const NoGrad no_grad;
  for (int64_t batch = 0; batch < batches; ++batch) context.calibration_loss(batch);
  for (const InputGram& gram : grams) {
    ranks.start_sum(gram.matrix());
    ranks.finish_sums();  // One at a time, since MPI holds a copy of each.
  }
  return grams;
}

}  // namespace shflbw::prune
