#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/optimizer_steps.h>
#include <shflbw/optim/optimizer.h>

namespace shflbw {
namespace {

// Checkpoints hold these names.
constexpr const char* kStepsKey = "steps";
constexpr const char* kFirstMoment = "first_moment.";
constexpr const char* kSecondMoment = "second_moment.";
constexpr const char* kEntrySteps = "entry_steps.";
constexpr const char* kStepScales = "step_scales.";

}  // namespace

Optimizer::Optimizer(const OptimizerConfig& config, NamedVariables variables)
    : config_(config), variables_(std::move(variables)) {
  for (const auto& [name, variable] : variables_) ranks_.push_back(variable.value().rank());
}

Tensor Optimizer::moment(const std::string& key, const Tensor& like) {
  Tensor& stored = moments_[key];
  stored = stored.defined() ? stored.to(like.device()) : Tensor::zeros_like(like);
  return stored;
}

void Optimizer::step(double learning_rate) {
  ++steps_;
  for (size_t i = 0; i < variables_.size(); ++i) {
    const auto& [name, variable] = variables_[i];
    const Tensor grad = variable.grad();
    if (!grad.defined()) continue;
    const bool is_scaled = moments_.contains(kStepScales + name);
    // Applied to zeros, the rules give the update itself.
    const Tensor value = is_scaled ? Tensor::zeros_like(grad) : variable.value();
    const double decay = ranks_[i] > 1 || config_.decay_vectors ? config_.weight_decay : 0;
    const Tensor first = moment(kFirstMoment + name, value);
    if (config_.kind == OptimizerConfig::Kind::kSgd) {
      SgdStep{static_cast<float>(learning_rate), static_cast<float>(decay),
              static_cast<float>(config_.momentum), config_.nesterov}
          .apply(value, grad, first);
    } else {
      const bool decoupled = config_.kind == OptimizerConfig::Kind::kAdamW;
      AdamStep{learning_rate, decay,           decoupled, config_.beta1,
               config_.beta2, config_.epsilon, steps_}
          .apply(
              value, grad, first, moment(kSecondMoment + name, value),
              moments_.contains(kEntrySteps + name) ? moment(kEntrySteps + name, value) : Tensor());
    }
    if (is_scaled) add_product(variable.value(), value, moment(kStepScales + name, value));
  }
}

void Optimizer::clear_gradients() const {
  for (const auto& [name, variable] : variables_) variable.clear_grad();
}

double Optimizer::clip_gradients(double max_norm) const {
  Variable sum_of_squares;
  for (const auto& [name, variable] : variables_) {
    if (!variable.grad().defined()) continue;
    const Variable squares = dot(variable.grad(), variable.grad());
    sum_of_squares = sum_of_squares.defined() ? add(sum_of_squares, squares) : squares;
  }
  const double norm = sum_of_squares.defined() ? std::sqrt(sum_of_squares.value().item()) : 0;
  if (max_norm > 0 && norm > max_norm) {
    const auto factor = static_cast<float>(max_norm / (norm + 1e-6));
    for (const auto& [name, variable] : variables_) scale(variable.grad(), factor);
  }
  return norm;
}

void Optimizer::scale_steps(const std::string& name, Tensor scales) {
  require(config_.weight_decay == 0, "scaled steps do not go with weight decay");
  moments_[kStepScales + name] = std::move(scales);
}

void Optimizer::restart() {
  moments_.clear();
  steps_ = 0;
}

void Optimizer::forget_pruned(const std::string& name, const Tensor& keep) {
  for (const char* prefix : {kFirstMoment, kSecondMoment}) {
    if (moments_.contains(prefix + name)) zero_pruned(moment(prefix + name, keep), keep);
  }
}

void Optimizer::regrow_pruned(const std::string& name, const Tensor& keep) {
  if (config_.kind == OptimizerConfig::Kind::kSgd || steps_ == 0) return;
  if (!moments_.contains(kEntrySteps + name)) {
    const Tensor counts = moments_[kEntrySteps + name] = Tensor::empty(keep.shape(), keep.device());
    fill(counts, static_cast<float>(steps_));
  }
  zero_pruned(moment(kEntrySteps + name, keep), keep);
}

void Optimizer::rebind(const std::string& name, Variable variable,
                       const std::function<Tensor(const Tensor&)>& rearrange) {
  const auto named = std::ranges::find(variables_, name, &NamedVariables::value_type::first);
  require(named != variables_.end(), "the optimizer has no variable '{}'", name);
  named->second = std::move(variable);
  for (const char* prefix : {kFirstMoment, kSecondMoment, kEntrySteps, kStepScales}) {
    const auto stored = moments_.find(prefix + name);
    if (stored != moments_.end()) stored->second = rearrange(stored->second);
  }
}

TensorMap Optimizer::state() const {
  TensorMap state = moments_;
  state[kStepsKey] = Tensor::from(std::vector<int64_t>{steps_});
  return state;
}

void Optimizer::load_state(const TensorMap& state) {
  adopt_state(state);
  for (auto& [key, tensor] : moments_) tensor = tensor.clone();
}

void Optimizer::adopt_state(TensorMap state) {
  const auto steps = state.extract(kStepsKey);
  if (steps.empty() || steps.mapped().size() != 1) {
    fail_input("the optimizer's saved state has no step count");
  }
  restart();
  steps_ = steps.mapped().to_vector<int64_t>().front();
  moments_ = std::move(state);
}

}  // namespace shflbw
