#include <algorithm>
#include <span>

#include <shflbw/core/loops.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/indexing.h>

#ifdef SHFLBW_WITH_CUDA
#include <shflbw/core/cuda/layouts.h>
#endif

namespace shflbw {
namespace {

struct CopyColumns {
  const float* source;
  int64_t source_width;
  float* target;
  int64_t target_width;
  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t c) const {
    target[row * target_width + c] = source[row * source_width + c];
  }
};

void copy_columns(const Tensor& source, int64_t from, const Tensor& target, int64_t to,
                  int64_t count) {
  for_each_cell(
      source.device(), source.rows(), count,
      CopyColumns{source.data() + from, source.dim(-1), target.data() + to, target.dim(-1)});
}

Tensor columns_of(const Tensor& source, int64_t from, int64_t count) {
  Tensor part = Tensor::empty(with_last_dim(source.shape(), count), source.device());
  copy_columns(source, from, part, 0, count);
  return part;
}

struct LookUp {
  const float* table;
  const int32_t* ids;
  int64_t width;
  float scale;
  const float* positions;
  int64_t length;
  float* out;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t token, Lanes lanes) const {
    const float* entry = table + ids[token] * width;
    float* row = out + token * width;
    lanes.each(width, [&](int64_t c) { row[c] = scale * entry[c]; });
    if (positions == nullptr) return;
    const float* position = positions + token % length * width;
    lanes.each(width, [&](int64_t c) { row[c] += position[c]; });
  }
};

// A task owns a strip of columns and visits the tokens in order: repeated ids need no atomics, and
// their sum is the same in every run.
struct LookUpBackward {
  static constexpr int64_t kStrip = 32;
  const float* grad;
  const int32_t* ids;
  int64_t tokens;
  int64_t width;
  float scale;
  float* table_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t strip, Lanes lanes) const {
    const int64_t left = strip * kStrip;
    const int64_t count = width - left < kStrip ? width - left : kStrip;
    for (int64_t token = 0; token < tokens; ++token) {
      float* entry = table_grad + ids[token] * width + left;
      lanes.each(count, [&](int64_t c) { entry[c] += scale * grad[token * width + left + c]; });
    }
  }
};

#ifdef SHFLBW_WITH_CUDA
// A GPU needs far more tasks than that, so there the tokens are sorted by id first. A token finds
// its place by counting those that come before it.
struct SortTokens {
  const int32_t* ids;
  int64_t tokens;
  int32_t* sorted;
  /// For each place, the number of tokens with its id if it is the first of them, and otherwise 0.
  int32_t* run_lengths;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t token, Lanes lanes) const {
    const int32_t id = ids[token];
    const float lower = lanes.sum(tokens, [&](int64_t i) { return ids[i] < id ? 1.F : 0.F; });
    const auto is_same = [&](int64_t i) { return ids[i] == id ? 1.F : 0.F; };
    const float earlier = lanes.sum(token, is_same);
    const float length = earlier == 0 ? lanes.sum(tokens, is_same) : 0;
    lanes.once([&] {
      const auto place = static_cast<int32_t>(lower + earlier);
      sorted[place] = static_cast<int32_t>(token);
      run_lengths[place] = static_cast<int32_t>(length);
    });
  }
};

/// Adds in the same order as LookUpBackward.
struct SumRunsOfTokens {
  LookUpBackward look_up;
  const int32_t* sorted;
  const int32_t* run_lengths;

  SHFLBW_HOST_DEVICE void operator()(int64_t place, int64_t c) const {
    const int64_t end = place + run_lengths[place];
    if (end == place) return;
    float* entry = look_up.table_grad + look_up.ids[sorted[place]] * look_up.width + c;
    float sum = *entry;
    for (int64_t i = place; i < end; ++i) {
      sum += look_up.scale * look_up.grad[sorted[i] * look_up.width + c];
    }
    *entry = sum;
  }
};
#endif

void add_to_table(Device device, const LookUpBackward& look_up) {
  const int64_t tokens = look_up.tokens;
#ifdef SHFLBW_WITH_CUDA
  // Sorting takes time in the square of the tokens, so a very large batch goes in parts.
  constexpr int64_t kMostSorted = 16384;
  if (device == Device::kCuda) {
    for (int64_t first = 0; first < tokens; first += kMostSorted) {
      LookUpBackward part = look_up;
      part.grad += first * part.width;
      part.ids += first;
      part.tokens = std::min(kMostSorted, tokens - first);
      const Tensor places = Tensor::empty({2, part.tokens}, device, DType::kI32);
      auto* sorted = places.data<int32_t>();
      int32_t* run_lengths = sorted + part.tokens;
      cuda::for_each_row(part.tokens, part.tokens,
                         SortTokens{part.ids, part.tokens, sorted, run_lengths});
      cuda::for_each_cell(part.tokens, part.width, SumRunsOfTokens{part, sorted, run_lengths});
    }
    return;
  }
#endif
  for_each_row(device, ceil_div(look_up.width, LookUpBackward::kStrip),
               tokens * LookUpBackward::kStrip, look_up);
}

template <class T>
struct TakeRows {
  const T* source;
  const int32_t* indices;
  int64_t width;
  T* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t c) const {
    out[row * width + c] = source[indices[row] * width + c];
  }
};

template <class T>
void take_typed_rows(const Tensor& source, const Tensor& indices, const Tensor& out) {
  const int64_t width = out.size() / indices.size();
  for_each_cell(out.device(), indices.size(), width,
                TakeRows<T>{static_cast<const T*>(source.raw()), indices.data<int32_t>(), width,
                            static_cast<T*>(out.raw())});
}

}  // namespace

Variable reshape(const Variable& x, Shape shape) {
  return Variable::record(x.value().reshape(std::move(shape)), {&x},
                          [original = x.shape()](const Tensor& grad, InputGradients& inputs) {
                            inputs.add(0, grad.reshape(original));
                          });
}

Variable concatenate(const Variable& a, const Variable& b) {
  const int64_t left = a.dim(-1);
  const int64_t right = b.dim(-1);
  require(with_last_dim(a.shape(), right) == b.shape(), "concatenate: {} does not fit beside {}",
          a.shape(), b.shape());
  const Tensor out = Tensor::empty(with_last_dim(a.shape(), left + right), a.device());
  copy_columns(a.value().plain(), 0, out, 0, left);
  copy_columns(b.value().plain(), 0, out, left, right);
  return Variable::record(out, {&a, &b}, [=](const Tensor& grad, InputGradients& inputs) {
    if (inputs.wanted(0)) inputs.add(0, columns_of(grad, 0, left));
    if (inputs.wanted(1)) inputs.add(1, columns_of(grad, left, right));
  });
}

Variable embedding(const Variable& table, const Tensor& ids, float scale, const Tensor& positions) {
  const Device device = table.device();
  const int64_t width = table.dim(1);
  require(ids.device() == device, "embedding: the ids are not on the model's device");
  require(!positions.defined() || positions.shape() == Shape{ids.dim(-1), width},
          "embedding: positions {} do not fit ids {}", positions.shape(), ids.shape());
  require_ids_within(ids, 0, table.dim(0));
  Shape shape = ids.shape();
  shape.push_back(width);
  const Tensor out = Tensor::empty(shape, device);
  for_each_row(device, ids.size(), width,
               LookUp{table.value().data(), ids.data<int32_t>(), width, scale, positions.data(),
                      ids.dim(-1), out.data()});

  return Variable::record(out, {&table}, [=](const Tensor& grad, InputGradients& inputs) {
    const auto table_grad = inputs.buffer(0);
    if (!table_grad.accumulate) fill(table_grad.tensor, 0);
    add_to_table(device, {grad.data(), ids.data<int32_t>(), ids.size(), width, scale,
                          table_grad.tensor.data()});
  });
}

Tensor to_input_layout(Layout layout, const Tensor& tensor) {
#ifdef SHFLBW_WITH_CUDA
  if (tensor.device() == Device::kCuda) return cuda::to_layout(tensor, layout);
#endif
  require(layout.is_plain(), "no kernel on the CPU asks for the layout {}", int{layout});
  return tensor.plain();
}

Tensor in_row_order(const Tensor& tensor) {
#ifdef SHFLBW_WITH_CUDA
  if (tensor.device() == Device::kCuda && !tensor.layout().is_plain()) {
    return cuda::to_rows(tensor);
  }
#endif
  return tensor.plain();
}

Tensor take_rows(const Tensor& source, const Tensor& indices) {
  require_ids_within(indices, 0, source.dim(0));
  const Tensor rows = in_row_order(source);
  Shape shape = source.shape();
  shape[0] = indices.size();
  const bool has_halves = !rows.layout().is_plain();
  Tensor out =
      has_halves ? Tensor::in_layout(shape, rows.device(), rows.layout(), 2 * element_count(shape))
                 : Tensor::empty(shape, rows.device(), rows.dtype());
  if (out.size() == 0) return out;
  require(rows.dtype() == DType::kF32 || rows.dtype() == DType::kI32,
          "take_rows takes f32 or i32, not {}", to_string(rows.dtype()));
  if (has_halves) {
    take_typed_rows<uint16_t>(rows, indices.to(out.device()), out);
  } else if (rows.dtype() == DType::kI32) {
    take_typed_rows<int32_t>(rows, indices.to(out.device()), out);
  } else {
    take_typed_rows<float>(rows, indices.to(out.device()), out);
  }
  return out;
}

void require_ids_within(const Tensor& ids, int64_t low, int64_t high) {
  if (ids.device() != Device::kCpu) return;
  for (const int32_t id : std::span(ids.data<int32_t>(), ids.size())) {
    require(id >= low && id < high, "id {} is out of range: there are {} entries", id, high);
  }
}

}  // namespace shflbw
