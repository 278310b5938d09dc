#include <shflbw/core/check.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/layers/lstm.h>

namespace shflbw {

Lstm::Lstm(int64_t inputs, int64_t width, Init init, bool bidirectional) {
  add_direction("_l0", inputs, width, init);
  if (bidirectional) add_direction("_l0_reverse", inputs, width, init);
}

void Lstm::add_direction(const std::string& suffix, int64_t inputs, int64_t width, Init init) {
  constexpr int kGates = 4;
  const int64_t gates = kGates * width;
  const auto add_matrix = [&](const std::string& name, int64_t columns) -> Weight& {
    Weight& weight =
        add_parameter(name + suffix, std::make_shared<Weight>(Shape{gates, columns}, init));
    weight.set_gates(kGates);
    return weight;
  };
  Weight& input_weight = add_matrix("weight_ih", inputs);
  Weight& hidden_weight = add_matrix("weight_hh", width);
  const Parameter& input_bias = add_parameter("bias_ih" + suffix, {gates}, init);
  const Parameter& hidden_bias = add_parameter("bias_hh" + suffix, {gates}, Init::constant(0));
  directions_.push_back({Affine(input_weight, {&input_bias, &hidden_bias}), Affine(hidden_weight)});
  directions_.back().from_hidden.add_into(input_weight);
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
    direction.from_input.pack(kernels);
    direction.from_hidden.pack(kernels);
  }
}

Variable Lstm::Direction::run(const Variable& x, LstmOptions options) const {
  const auto product = [recurrence = from_hidden](const Tensor& hidden) {
    const NoGrad lstm_op_differentiates_this;
    return recurrence.forward(hidden).value();
  };
  options.kernel = from_hidden.weight().training_kernel();
  return lstm(from_input.forward(x), from_hidden.weight().learned_variable(), product, options);
}

}  // namespace shflbw
