#include "toy_training.h"

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/state.h>

namespace shflbw::test {
namespace {

constexpr int64_t kToyWidth = 32;
constexpr int64_t kToyBatch = 32;

Tensor toy_input(int64_t batch) {
  return Random(batch).normal_tensor({kToyBatch, kToyWidth});
}

TensorMap detached(TensorMap tensors) {
  for (auto& [name, tensor] : tensors) tensor = tensor.clone();
  return tensors;
}

}  // namespace

Tensor correlated_input(const Shape& shape, uint64_t seed) {
  Random random(seed);
  Tensor input = random.normal_tensor(shape, 0.2);
  for (int64_t row = 0; row < input.rows(); ++row) {
    const auto shared = static_cast<float>(random.normal());
    for (int64_t i = 0; i < shape.back(); ++i) input.data()[row * shape.back() + i] += shared;
  }
  return input;
}

ToyNetwork::ToyNetwork(uint64_t seed) {
  for (int i = 0; i < 3; ++i) {
    layers_.push_back(&add_child<Linear>("layers." + std::to_string(i), kToyWidth, kToyWidth));
  }
  layers_.push_back(&add_child<Linear>("head", kToyWidth, 4, true, Weight::Pruning::kOnRequest));
  initialize(seed);
  // Keeps the signal's size from layer to layer.
  for (const Named<Weight>& weight : weights()) scale(weight.item->value(), 2.4F);
}

Variable ToyNetwork::forward(Variable x) {
  for (Linear* layer : layers_) {
    x = layer->forward(x, {layer == layers_.back() ? Activation::kNone : Activation::kRelu});
  }
  return x;
}

ToyRun::ToyRun(const ScheduleConfig& config, const PruneConfig& prune, int64_t steps,
               OptimizerConfig::Kind kind)
    : optimizer({.kind = kind, .weight_decay = 1e-3}, model.learned_variables()),
      schedule(make_schedule(
          config, prune,
          {model, optimizer, steps, [this](int64_t batch) { return loss(batch); },
           [this](const std::string& line) { notes.push_back(line); },
           [this](int64_t batch) {
             return CalibrationBatch{[this, batch] { return model.forward(toy_input(batch)); }};
           }})) {}

Variable ToyRun::loss(int64_t batch) {
  const Tensor x = toy_input(batch);
  const float weight = 0.1F;
  const Variable error = add(model.forward(x), teacher_.forward(x).value(), weight, -weight);
  return dot(error, error);
}

void ToyRun::train_until(int64_t end) {
  for (; step_ < end; ++step_) {
    optimizer.clear_gradients();
    loss(step_).backward();
    schedule->before_update(step_);
    for (const Named<Weight>& weight : model.weights()) weight.item->mask_gradient();
    optimizer.step(0.005);
    for (const Named<Weight>& weight : model.weights()) weight.item->mask_value();
    schedule->after_update(step_);
  }
}

void ToyRun::resume_from(const ToyRun& other) {
  load_state(model, state_of(other.model), "the other run");
  optimizer.load_state(detached(other.optimizer.state()));
  schedule->load_state(detached(other.schedule->state()));
  step_ = other.step_;
}

}  // namespace shflbw::test
