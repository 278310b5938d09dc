#include <cmath>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/layers/attention.h>

namespace shflbw {
namespace {

/// For attention itself, which reads the layouts that packed kernels offer as their input's.
Variable projected(Linear& projection, const Variable& x) {
  return projection.forward(x, {.keep_layout = !projection.input_layout().is_plain()});
}

// Xavier's bound. Query, key and value count as one stacked matrix, as in fairseq and PyTorch.
std::shared_ptr<Weight> square_projection(int64_t width, int64_t stacked) {
  const double bound = std::sqrt(6 / static_cast<double>(width + stacked * width));
  return std::make_shared<Weight>(Shape{width, width}, Init::uniform(bound));
}

std::optional<Init> zero_bias(bool present) {
  return present ? std::optional(Init::constant(0)) : std::nullopt;
}

}  // namespace

KeysAndValues KeysAndValues::select(const Tensor& sentences) const {
  return {take_rows(keys.value(), sentences), take_rows(values.value(), sentences)};
}

MultiHeadAttention::MultiHeadAttention(int64_t width, int64_t heads, bool has_bias,
                                       float weight_dropout)
    : heads_(heads),
      weight_dropout_(weight_dropout),
      query_(add_child<Linear>("q_proj", square_projection(width, 3), zero_bias(has_bias))),
      key_(add_child<Linear>("k_proj", square_projection(width, 3), zero_bias(has_bias))),
      value_(add_child<Linear>("v_proj", square_projection(width, 3), zero_bias(has_bias))),
      output_(add_child<Linear>("out_proj", square_projection(width, 1), zero_bias(has_bias))) {}

KeysAndValues MultiHeadAttention::project(const Variable& memory) {
  const auto entries = [&](Linear& projection) -> Variable {
    if (projection.input_layout().is_plain()) return projection.forward(memory);
    return in_row_order(projected(projection, memory).value());
  };
  return {entries(key_), entries(value_)};
}

Variable MultiHeadAttention::forward(const Variable& x, const KeysAndValues& memory,
                                     const Tensor& lengths, bool causal,
                                     const LayerEpilogue& epilogue) {
  Variable weights =
      masked_softmax(attention_scores(query_.forward(x), memory.keys, heads_), lengths, causal);
  if (is_training()) weights = dropout(weights, weight_dropout_);
  return output_.forward(attend(weights, memory.values), epilogue);
}

Variable MultiHeadAttention::read(const Variable& x, const KeysAndValues& memory,
                                  const Tensor& lengths, const LayerEpilogue& epilogue) {
  return output_.forward(attend_within(projected(query_, x).value(), memory.keys.value(),
                                       memory.values.value(), lengths, heads_),
                         epilogue);
}

Variable MultiHeadAttention::step(const Variable& x, KeyValuePool& pool, const Tensor& slots,
                                  const LayerEpilogue& epilogue) {
  const Tensor keys = projected(key_, x).value();
  const Tensor values = projected(value_, x).value();
  return output_.forward(
      pool.append_and_attend(projected(query_, x).value(), keys, values, slots, heads_), epilogue);
}

}  // namespace shflbw
