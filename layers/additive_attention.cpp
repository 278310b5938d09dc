#include <cmath>

#include <shflbw/core/ops/additive_attention.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/layers/additive_attention.h>

namespace shflbw {

AdditiveAttention::AdditiveAttention(int64_t width, Init init)
    : query_(add_child<Linear>("linear_q", std::make_shared<Weight>(Shape{width, width}, init),
                               std::nullopt)),
      key_weight_(
          add_parameter("linear_k.weight", std::make_shared<Weight>(Shape{width, width}, init))),
      direction_(add_parameter("linear_att", {width}, init)),
      gain_(add_parameter("normalize_scalar", {1},
                          Init::constant(1 / std::sqrt(static_cast<double>(width))))),
      key_(key_weight_, {&add_parameter("normalize_bias", {width}, Init::constant(0))}) {}

KeysAndValues AdditiveAttention::project(const Variable& memory) {
  return {key_.forward(memory), memory};
}

AdditiveAttention::Output AdditiveAttention::forward(const Variable& queries,
                                                     const KeysAndValues& memory,
                                                     const Tensor& lengths) {
  const Variable scores = additive_scores(query_.forward(queries), memory.keys,
                                          with_norm(direction_.variable(), gain_.variable()));
  const Variable weights = masked_softmax(scores, lengths, false);
  return {attend(weights, memory.values), weights};
}

void AdditiveAttention::pack_own_weights(Kernels kernels) {
  key_.pack(kernels);
}

}  // namespace shflbw
