#include <cmath>

#include <shflbw/layers/linear.h>

namespace shflbw {
namespace {

Init fan_in_uniform(int64_t inputs) {
  return Init::uniform(1 / std::sqrt(static_cast<double>(inputs)));
}

}  // namespace

Linear::Linear(int64_t inputs, int64_t outputs, bool has_bias, Weight::Pruning pruning)
    : Linear(std::make_shared<Weight>(Shape{outputs, inputs}, fan_in_uniform(inputs), pruning),
             has_bias ? std::optional(fan_in_uniform(inputs)) : std::nullopt) {}

Linear::Linear(std::shared_ptr<Weight> weight, std::optional<Init> bias)
    : affine_(add_weight_and_bias(std::move(weight), bias)) {}

Affine Linear::add_weight_and_bias(std::shared_ptr<Weight> weight, std::optional<Init> bias) {
  Weight& added = add_parameter("weight", std::move(weight));
  if (!bias) return Affine(added);
  return Affine(added, {&add_parameter("bias", {added.value().dim(0)}, *bias)});
}

Variable Linear::forward(const Variable& x, const LayerEpilogue& epilogue) {
  LayerEpilogue applied = epilogue;
  if (!is_training()) applied.dropout = 0;
  return affine_.forward(x, applied);
}

}  // namespace shflbw
