#include <span>

#include <shflbw/core/loops.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/indexing.h>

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
                TakeRows<T>{source.data<T>(), indices.data<int32_t>(), width, out.data<T>()});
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
    for_each_row(device, ceil_div(width, LookUpBackward::kStrip),
                 ids.size() * LookUpBackward::kStrip,
                 LookUpBackward{grad.data(), ids.data<int32_t>(), ids.size(), width, scale,
                                table_grad.tensor.data()});
  });
}

Tensor take_rows(const Tensor& source, const Tensor& indices) {
  require_ids_within(indices, 0, source.dim(0));
  Shape shape = source.shape();
  shape[0] = indices.size();
  Tensor out = Tensor::empty(shape, source.device(), source.dtype());
  if (out.size() == 0) return out;
  if (source.dtype() == DType::kI32) {
    take_typed_rows<int32_t>(source, indices.to(out.device()), out);
  } else {
    take_typed_rows<float>(source.plain(), indices.to(out.device()), out);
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
