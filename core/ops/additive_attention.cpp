#include <shflbw/core/ops/additive_attention.h>
#include <shflbw/core/ops/reductions.h>

namespace shflbw {
namespace {

struct AdditiveOperands {
  const float* queries;
  const float* keys;
  const float* direction;
  int64_t query_count;
  int64_t key_count;
  int64_t width;
};

struct AdditiveScores {
  AdditiveOperands in;
  float* scores;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const float* query = in.queries + row * in.width;
    for (int64_t s = 0; s < in.key_count; ++s) {
      const float* key = in.keys + (row / in.query_count * in.key_count + s) * in.width;
      const float score = lanes.sum(
          in.width, [&](int64_t c) { return in.direction[c] * math::tanh(query[c] + key[c]); });
      lanes.once([&] { scores[row * in.key_count + s] = score; });
    }
  }
};

// A task takes one sentence, so it alone adds to that sentence's three zeroed gradients.
struct AdditiveScoresBackward {
  AdditiveOperands in;
  const float* grad;
  float* queries_grad;
  float* keys_grad;
  float* direction_grads;  // [B, D]

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t sentence, Lanes lanes) const {
    for (int64_t row = sentence * in.query_count; row < (sentence + 1) * in.query_count; ++row) {
      for (int64_t s = 0; s < in.key_count; ++s) {
        const float g = grad[row * in.key_count + s];
        const int64_t query = row * in.width;
        const int64_t key = (sentence * in.key_count + s) * in.width;
        lanes.each(in.width, [&](int64_t c) {
          const float hidden = math::tanh(in.queries[query + c] + in.keys[key + c]);
          const float sum_grad = g * in.direction[c] * (1 - hidden * hidden);
          queries_grad[query + c] += sum_grad;
          keys_grad[key + c] += sum_grad;
          direction_grads[sentence * in.width + c] += g * hidden;
        });
      }
    }
  }
};

struct Renormalise {
  const float* vector;
  const float* length;
  int64_t width;
  float* out;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t, Lanes lanes) const {
    const float norm = sqrtf(lanes.sum(width, [&](int64_t c) { return vector[c] * vector[c]; }));
    lanes.each(width, [&](int64_t c) { out[c] = *length * vector[c] / norm; });
  }
};

struct RenormaliseBackward {
  const float* vector;
  const float* length;
  const float* grad;
  int64_t width;
  float* vector_grad;
  float* length_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t, Lanes lanes) const {
    const float norm = sqrtf(lanes.sum(width, [&](int64_t c) { return vector[c] * vector[c]; }));
    const float along = lanes.sum(width, [&](int64_t c) { return grad[c] * vector[c]; }) / norm;
    lanes.once([&] { *length_grad = along; });
    lanes.each(width, [&](int64_t c) {
      vector_grad[c] = *length / norm * (grad[c] - along * vector[c] / norm);
    });
  }
};

}  // namespace

Variable additive_scores(const Variable& queries, const Variable& keys, const Variable& direction) {
  const Tensor q = queries.value().plain();
  const Tensor k = keys.value().plain();
  const Tensor& v = direction.value();
  require(q.rank() == 3 && k.shape() == Shape{q.dim(0), k.dim(1), q.dim(2)} && v.size() == q.dim(2),
          "additive_scores: queries {}, keys {} and direction {} do not fit", q.shape(), k.shape(),
          v.shape());
  const Device device = q.device();
  const auto operands = [=] {
    return AdditiveOperands{q.data(), k.data(), v.data(), q.dim(1), k.dim(1), v.size()};
  };
  const int64_t cost = 4 * k.dim(1) * v.size();
  const Tensor out = Tensor::empty({q.dim(0), 1, q.dim(1), k.dim(1)}, device);
  for_each_row(device, q.rows(), cost, AdditiveScores{operands(), out.data()});

  return Variable::record(
      out, {&queries, &keys, &direction}, [=](const Tensor& grad, InputGradients& inputs) {
        Tensor queries_grad = Tensor::zeros_like(q);
        Tensor keys_grad = Tensor::zeros_like(k);
        const Tensor direction_grads = Tensor::zeros({q.dim(0), v.size()}, device);
        for_each_row(device, q.dim(0), q.dim(1) * cost,
                     AdditiveScoresBackward{operands(), grad.data(), queries_grad.data(),
                                            keys_grad.data(), direction_grads.data()});
        inputs.add(0, std::move(queries_grad));
        inputs.add(1, std::move(keys_grad));
        inputs.add(2, sum_columns(device, q.dim(0), v.size(),
                                  ReadValue{direction_grads.data(), v.size()}));
      });
}

Variable with_norm(const Variable& vector, const Variable& length) {
  const Tensor& v = vector.value();
  const Tensor& norm = length.value();
  require(norm.size() == 1, "with_norm: expected one length, found {}", norm.shape());
  const Tensor out = Tensor::empty_like(v);
  for_each_row(v.device(), 1, v.size(), Renormalise{v.data(), norm.data(), v.size(), out.data()});
  return Variable::record(out, {&vector, &length}, [=](const Tensor& grad, InputGradients& inputs) {
    Tensor vector_grad = Tensor::empty_like(v);
    Tensor length_grad = Tensor::empty_like(norm);
    for_each_row(v.device(), 1, v.size(),
                 RenormaliseBackward{v.data(), norm.data(), grad.data(), v.size(),
                                     vector_grad.data(), length_grad.data()});
    inputs.add(0, std::move(vector_grad));
    inputs.add(1, std::move(length_grad));
  });
}

}  // namespace shflbw
