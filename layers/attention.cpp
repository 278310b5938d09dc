#include <cmath>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/layers/attention.h>

namespace shflbw {
namespace {

void append_rows(Tensor& pool, int64_t size, const Tensor& fresh) {
  constexpr int64_t kFirstSteps = 32;
  const int64_t needed = size + fresh.rows();
  if (!pool.defined() || needed > pool.dim(0)) {
    Tensor larger =
        Tensor::empty({2 * size + kFirstSteps * fresh.rows(), fresh.dim(-1)}, fresh.device());
    if (size > 0) larger.slice(0, size).copy_from(pool.slice(0, size));
    pool = std::move(larger);
  }
  pool.slice(size, needed).copy_from(fresh.reshape({fresh.rows(), fresh.dim(-1)}));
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

void KeyValuePool::append(const Tensor& keys, const Tensor& values) {
  append_rows(keys_, size_, keys);
  append_rows(values_, size_, values);
  size_ += keys.rows();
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
  return {key_.forward(memory), value_.forward(memory)};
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
  return output_.forward(attend_within(query_.forward(x).value(), memory.keys.value(),
                                       memory.values.value(), lengths, heads_),
                         epilogue);
}

Variable MultiHeadAttention::step(const Variable& x, KeyValuePool& pool, const Tensor& slots,
                                  const LayerEpilogue& epilogue) {
  const KeysAndValues fresh = project(x);
  pool.append(fresh.keys.value(), fresh.values.value());
  return output_.forward(
      attend_to_slots(query_.forward(x).value(), pool.keys(), pool.values(), slots, heads_),
      epilogue);
}

}  // namespace shflbw
