#include <utility>

#include <shflbw/core/backend.h>
#include <shflbw/core/cpu/decoding/decoding.h>
#include <shflbw/core/loops.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/softmax_terms.h>

#ifdef SHFLBW_WITH_CUDA
#include <shflbw/core/cuda/token_kernels.h>
#endif

namespace shflbw {
namespace {

MatrixView heads_of(const Tensor& sequence, int64_t heads) {
  const int64_t width = sequence.dim(2);
  return {sequence.data(), width, false, sequence.dim(1) * width, width / heads};
}

MatrixView planes_of(const Tensor& weights) {
  const int64_t plane = weights.dim(2) * weights.dim(3);
  return {weights.data(), weights.dim(3), false, weights.dim(1) * plane, plane};
}

/// [B, T, D] and [B, S, D] to [B, heads, T, S].
Tensor compare_heads(const Tensor& a, const Tensor& b, int64_t heads, float scale) {
  Tensor out = Tensor::empty({a.dim(0), heads, a.dim(1), b.dim(1)}, a.device());
  backend(a.device())
      .gemm({a.dim(1), b.dim(1), a.dim(2) / heads, heads_of(a, heads),
             heads_of(b, heads).transpose(), planes_of(out), scale, false, a.dim(0), heads});
  return out;
}

/// Weights [B, heads, T, S] times [B, S, D], or their transposes times [B, T, D].
Tensor mix_heads(const Tensor& weights, bool transposed, const Tensor& sequence, float scale) {
  const int64_t heads = weights.dim(1);
  const int64_t length = weights.dim(transposed ? 3 : 2);
  Tensor out = Tensor::empty({sequence.dim(0), length, sequence.dim(2)}, sequence.device());
  backend(out.device())
      .gemm({length, sequence.dim(2) / heads, sequence.dim(1),
             transposed ? planes_of(weights).transpose() : planes_of(weights),
             heads_of(sequence, heads), heads_of(out, heads), scale, false, out.dim(0), heads});
  return out;
}

float head_scale(int64_t width, int64_t heads) {
  require(heads > 0 && width % heads == 0, "attention: {} heads do not divide width {}", heads,
          width);
  return std::sqrt(static_cast<float>(heads) / static_cast<float>(width));
}

struct MaskedSoftmax {
  const float* scores;
  const int32_t* lengths;
  int64_t rows_per_sentence;
  int64_t queries;
  int64_t keys;
  bool causal;
  float* out;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    int64_t visible = lengths[row / rows_per_sentence];
    if (causal && row % queries < visible) visible = row % queries + 1;
    float* weights = out + row * keys;
    softmax_row(lanes, visible, scores + row * keys, weights);
    lanes.each(keys - visible, [&](int64_t i) { weights[visible + i] = 0; });
  }
};

struct SoftmaxBackward {
  const float* weights;
  const float* grad;
  int64_t keys;
  float* scores_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const float* w = weights + row * keys;
    const float* g = grad + row * keys;
    const float mean = lanes.sum(keys, [&](int64_t i) { return w[i] * g[i]; });
    lanes.each(keys, [&](int64_t i) { scores_grad[row * keys + i] = w[i] * (g[i] - mean); });
  }
};

struct AttendToSlots {
  const float* queries;
  const float* keys;
  const float* values;
  const int32_t* slots;
  int64_t length;
  int64_t heads;
  int64_t head_width;
  float scale;
  float* scratch;  // [rows * heads, length]
  float* out;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t task, Lanes lanes) const {
    const int32_t* slot = slots + task / heads * length;
    const int64_t head = task % heads;
    const float* query = queries + task * head_width;
    float* weights = scratch + task * length;
    for (int64_t s = 0; s < length; ++s) {
      const float* key = keys + (slot[s] * heads + head) * head_width;
      const float score = lanes.sum(head_width, [&](int64_t c) { return query[c] * key[c]; });
      lanes.once([&] { weights[s] = scale * score; });
    }
    softmax_row(lanes, length, weights, weights);
    float* context = out + task * head_width;
    lanes.each(head_width, [&](int64_t c) { context[c] = 0; });
    for (int64_t s = 0; s < length; ++s) {
      const float* value = values + (slot[s] * heads + head) * head_width;
      const float weight = weights[s];
      lanes.each(head_width, [&](int64_t c) { context[c] += weight * value[c]; });
    }
  }
};

void require_slots_fit(const Tensor& queries, const Tensor& keys, const Tensor& values,
                       const Tensor& slots) {
  require(slots.dim(0) == queries.rows() && keys.dim(-1) == queries.dim(-1) &&
              keys.shape() == values.shape(),
          "attention: queries {}, keys {}, values {} and slots {} do not fit", queries.shape(),
          keys.shape(), values.shape(), slots.shape());
}

/// Makes room for `fresh` after the first `size` entries. `layout` is one in row order whose values
/// have `type`, and is the same in every call.
void grow_pool(Tensor& pool, int64_t size, const Tensor& fresh,
               Layout layout = Tensor::kPlainLayout, DType type = DType::kF32) {
  constexpr int64_t kFirstSteps = 32;
  require(!pool.defined() || pool.layout() == layout, "a layer's kernel changed while decoding");
  if (pool.defined() && size + fresh.rows() <= pool.dim(0)) return;
  const Device device = fresh.device();
  const int64_t capacity = 2 * size + kFirstSteps * fresh.rows();
  const int64_t entry_bytes = fresh.dim(-1) * size_of(type);
  Tensor larger =
      Tensor::in_layout({capacity, fresh.dim(-1)}, device, layout, capacity * entry_bytes);
  if (size > 0) backend(device).copy(pool.raw(), device, larger.raw(), device, size * entry_bytes);
  pool = std::move(larger);
}

void append_to_pool(Tensor& pool, int64_t size, const Tensor& fresh) {
  grow_pool(pool, size, fresh);
  pool.slice(size, size + fresh.rows()).copy_from(fresh.reshape({fresh.rows(), fresh.dim(-1)}));
}

#ifdef SHFLBW_WITH_CUDA
bool has_gpu_kernel(const Tensor& queries, int64_t heads) {
  return queries.device() == Device::kCuda && cuda::can_attend(queries.dim(-1) / heads);
}

void grow_gpu_pool(Tensor& pool, int64_t size, const Tensor& fresh) {
  const DType type = fresh.layout().type;
  grow_pool(pool, size, fresh, {Layout::Order::kRows, type}, type);
}
#endif

}  // namespace

Variable attention_scores(const Variable& queries, const Variable& keys, int64_t heads) {
  const Tensor q = queries.value().plain();
  const Tensor k = keys.value().plain();
  require(q.rank() == 3 && k.shape() == Shape{q.dim(0), k.dim(1), q.dim(2)},
          "attention: queries {} do not fit keys {}", q.shape(), k.shape());
  const float scale = head_scale(q.dim(2), heads);
  return Variable::record(compare_heads(q, k, heads, scale), {&queries, &keys},
                          [=](const Tensor& grad, InputGradients& inputs) {
                            inputs.add(0, mix_heads(grad, false, k, scale));
                            inputs.add(1, mix_heads(grad, true, q, scale));
                          });
}

Variable masked_softmax(const Variable& scores, const Tensor& lengths, bool causal) {
  const Tensor& input = scores.value();
  require(input.rank() == 4 && lengths.size() == input.dim(0),
          "masked_softmax: lengths {} do not fit scores {}", lengths.shape(), input.shape());
  const int64_t keys = input.dim(3);
  require_ids_within(lengths, 0, keys + 1);
  const Tensor out = Tensor::empty_like(input);
  for_each_row(out.device(), out.rows(), 8 * keys,
               MaskedSoftmax{input.data(), lengths.data<int32_t>(), input.dim(1) * input.dim(2),
                             input.dim(2), keys, causal, out.data()});
  return Variable::record(out, {&scores}, [=](const Tensor& grad, InputGradients& inputs) {
    Tensor scores_grad = Tensor::empty_like(out);
    for_each_row(out.device(), out.rows(), 4 * keys,
                 SoftmaxBackward{out.data(), grad.data(), keys, scores_grad.data()});
    inputs.add(0, std::move(scores_grad));
  });
}

Variable attend(const Variable& weights, const Variable& values) {
  const Tensor& w = weights.value();
  const Tensor v = values.value().plain();
  require(w.rank() == 4 && v.shape() == Shape{w.dim(0), w.dim(3), v.dim(-1)} &&
              v.dim(2) % w.dim(1) == 0,
          "attend: weights {} do not fit values {}", w.shape(), v.shape());
  return Variable::record(mix_heads(w, false, v, 1), {&weights, &values},
                          [=](const Tensor& grad, InputGradients& inputs) {
                            inputs.add(0, compare_heads(grad, v, w.dim(1), 1));
                            inputs.add(1, mix_heads(w, true, grad, 1));
                          });
}

Tensor attend_within(const Tensor& queries, const Tensor& keys, const Tensor& values,
                     const Tensor& lengths, int64_t heads) {
  const int64_t width = queries.dim(-1);
  const float scale = head_scale(width, heads);
  require(queries.rank() == 3 && keys.shape() == Shape{queries.dim(0), keys.dim(1), width} &&
              values.shape() == keys.shape() && lengths.size() == queries.dim(0),
          "attend_within: queries {}, keys {}, values {} and lengths {} do not fit",
          queries.shape(), keys.shape(), values.shape(), lengths.shape());
#ifdef SHFLBW_WITH_CUDA
  if (has_gpu_kernel(queries, heads)) {
    return cuda::attend({queries, keys, values, heads, scale, lengths});
  }
#endif
  if (queries.device() != Device::kCpu || !cpu::can_attend(width / heads)) {
    return attend(masked_softmax(attention_scores(queries, keys, heads), lengths, false), values)
        .value();
  }
  require_ids_within(lengths, 0, keys.dim(1) + 1);
  Tensor out = Tensor::empty_like(queries);
  cpu::attend_rows({queries.data(), keys.data(), values.data(), heads, width / heads, scale,
                    queries.dim(1), keys.dim(1), nullptr, lengths.data<int32_t>(), out.data()},
                   queries.rows());
  return out;
}

Tensor attend_to_slots(const Tensor& queries, const Tensor& keys, const Tensor& values,
                       const Tensor& slots, int64_t heads) {
  const int64_t width = queries.dim(-1);
  const int64_t length = slots.dim(1);
  require_slots_fit(queries, keys, values, slots);
  const float scale = head_scale(width, heads);
#ifdef SHFLBW_WITH_CUDA
  if (has_gpu_kernel(queries, heads)) {
    return cuda::attend({queries, keys, values, heads, scale, {}, slots});
  }
#endif
  Tensor out = Tensor::empty_like(queries);
  if (out.device() == Device::kCpu && cpu::can_attend(width / heads)) {
    cpu::attend_rows({queries.data(), keys.data(), values.data(), heads, width / heads, scale, 1,
                      length, slots.data<int32_t>(), nullptr, out.data()},
                     queries.rows());
    return out;
  }
  const Tensor scratch = Tensor::empty({queries.rows() * heads, length}, queries.device());
  for_each_row(out.device(), scratch.rows(), 4 * length * width / heads,
               AttendToSlots{queries.data(), keys.data(), values.data(), slots.data<int32_t>(),
                             length, heads, width / heads, scale, scratch.data(), out.data()});
  return out;
}

Tensor KeyValuePool::append_and_attend(const Tensor& queries, const Tensor& keys,
                                       const Tensor& values, const Tensor& slots, int64_t heads) {
  require_slots_fit(queries, keys, values, slots);
  require(keys.rows() == queries.rows(), "attention: new keys {} do not fit queries {}",
          keys.shape(), queries.shape());
  const int64_t first_new = std::exchange(size_, size_ + keys.rows());
#ifdef SHFLBW_WITH_CUDA
  const float scale = head_scale(queries.dim(-1), heads);
  if (has_gpu_kernel(queries, heads)) {
    grow_gpu_pool(keys_, first_new, keys);
    grow_gpu_pool(values_, first_new, values);
    return cuda::attend(
        {queries, keys_, values_, heads, scale, {}, slots, keys, values, first_new});
  }
#endif
  append_to_pool(keys_, first_new, keys);
  append_to_pool(values_, first_new, values);
  return attend_to_slots(queries.plain(), keys_, values_, slots, heads);
}

}  // namespace shflbw
