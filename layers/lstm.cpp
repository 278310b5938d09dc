#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/layers/lstm.h>

namespace shflbw {

Lstm::Lstm(int64_t inputs, int64_t width, Init init, bool bidirectional) {
  add_direction("_l0", inputs, width, init);
  if (bidirectional) add_direction("_l0_reverse", inputs, width, init);
}

void Lstm::add_direction(const std::string& suffix, int64_t inputs, int64_t width, Init init) {
  const int64_t gates = 4 * width;
  directions_.push_back(
      {&add_parameter("weight_ih" + suffix, std::make_shared<Weight>(Shape{gates, inputs}, init)),
       &add_parameter("weight_hh" + suffix, std::make_shared<Weight>(Shape{gates, width}, init)),
       &add_parameter("bias_ih" + suffix, {gates}, init),
       &add_parameter("bias_hh" + suffix, {gates}, Init::constant(0))});
}

Variable Lstm::forward(const Variable& x, const Tensor& lengths) {
  Variable onward = directions_.front().run(x, {.lengths = lengths});
  if (directions_.size() == 1) return onward;
  return concatenate(onward, directions_.back().run(x, {.lengths = lengths, .reverse = true}));
}

Variable Lstm::resume(const Variable& x, LstmState& state) {
  require(directions_.size() == 1, "a bidirectional LSTM cannot resume");
  return directions_.front().run(x, {.state = &state});
}

void Lstm::pack_own_weights(Kernels kernels) {
  for (const Direction& direction : directions_) {
    direction.input_weight->pack(kernels, direction.bias().value());
    direction.recurrent_weight->pack(kernels, {});
  }
}

Variable Lstm::Direction::bias() const {
  return add(input_bias->variable(), recurrent_bias->variable());
}

Variable Lstm::Direction::run(const Variable& x, const LstmOptions& options) const {
  const Variable gates = input_weight->state() == Weight::State::kPacked
                             ? input_weight->apply_packed(x.value(), {})
                             : input_weight->apply(x, bias());
  const auto product = [weight = recurrent_weight](const Tensor& hidden) {
    if (weight->state() == Weight::State::kPacked) return weight->apply_packed(hidden, {});
    const NoGrad lstm_op_differentiates_this;
    return weight->apply(hidden).value();
  };
  return lstm(gates, recurrent_weight->variable(), product, options);
}

}  // namespace shflbw
