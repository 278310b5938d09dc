#include <cmath>

#include <shflbw/core/ops/arithmetic.h>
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
    : weight_(add_parameter("weight", std::move(weight))) {
  if (bias) bias_ = &add_parameter("bias", {weight_.value().dim(0)}, *bias);
}

Variable Linear::forward(const Variable& x, const Fused& fused) {
  if (weight_.is_packed_with(bias().value())) {
    return weight_.apply_packed(x.value(), fused.epilogue());
  }
  const float rate = is_training() ? fused.dropout : 0;
  return activate(dropout(weight_.apply(x, bias()), rate, fused.residual), fused.activation);
}

void Linear::pack_own_weights(Kernels kernels) {
  weight_.pack(kernels, bias().value());
}

}  // namespace shflbw
