#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/no_dropout.h>
#include <shflbw/core/ops/reductions.h>
#include <shflbw/core/random.h>

namespace shflbw {
namespace {

struct WeightedSum {
  const float* a;
  const float* b;
  float a_scale;
  float b_scale;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { out[i] = a_scale * a[i] + b_scale * b[i]; }
};

struct Product {
  const float* a;
  const float* b;
  SHFLBW_HOST_DEVICE float operator()(int64_t i) const { return a[i] * b[i]; }
};

struct TimesScalar {
  const float* x;
  const float* scalar;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { out[i] = x[i] * *scalar; }
};

template <Activation Kind>
struct Activate {
  const float* x;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { out[i] = math::activate<Kind>(x[i]); }
};

template <Activation Kind>
struct ActivateBackward {
  const float* x;
  const float* grad;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const {
    out[i] = grad[i] * math::activation_slope<Kind>(x[i]);
  }
};

// The backward pass draws the same bits again, so no mask is stored.
struct DropoutMask {
  uint64_t seed;
  float rate;

  SHFLBW_HOST_DEVICE float operator()(int64_t i) const {
    // MurmurHash3's finaliser, with half of the seed entering before it and half inside it.
    uint32_t bits = static_cast<uint32_t>(i) + static_cast<uint32_t>(seed);
    bits = (bits ^ (bits >> 16)) * 0x85ebca6bU + static_cast<uint32_t>(seed >> 32);
    bits = (bits ^ (bits >> 13)) * 0xc2b2ae35U;
    const auto draw = static_cast<int32_t>(bits >> 8);
    return draw < static_cast<int32_t>(rate * 0x1p24F) ? 0 : 1 / (1 - rate);
  }
};

template <bool AddsResidual>
struct Dropout {
  DropoutMask mask;
  const float* x;
  const float* residual;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const {
    out[i] = x[i] * mask(i) + (AddsResidual ? residual[i] : 0);
  }
};

Tensor apply_dropout(DropoutMask mask, const Tensor& x, const Tensor& residual) {
  Tensor out = Tensor::empty_like(x);
  if (residual.defined()) {
    for_each_index(x.device(), x.size(),
                   Dropout<true>{mask, x.data(), residual.data(), out.data()});
  } else {
    for_each_index(x.device(), x.size(), Dropout<false>{mask, x.data(), nullptr, out.data()});
  }
  return out;
}

Tensor weighted_sum(const Tensor& a, const Tensor& b, float a_scale, float b_scale) {
  Tensor out = Tensor::empty_like(a);
  for_each_index(a.device(), a.size(),
                 WeightedSum{a.data(), b.data(), a_scale, b_scale, out.data()});
  return out;
}

Tensor scaled(const Tensor& x, float factor) {
  return factor == 1 ? x : weighted_sum(x, x, factor, 0);
}

Tensor times_scalar(const Tensor& x, const Tensor& scalar) {
  Tensor out = Tensor::empty_like(x);
  for_each_index(x.device(), x.size(), TimesScalar{x.data(), scalar.data(), out.data()});
  return out;
}

void require_alike(std::string_view op, const Variable& a, const Variable& b) {
  require(a.shape() == b.shape() && a.device() == b.device(), "{}: {} on {} differs from {} on {}",
          op, a.shape(), to_string(a.device()), b.shape(), to_string(b.device()));
}

}  // namespace

Variable add(const Variable& a, const Variable& b, float a_scale, float b_scale) {
  require_alike("add", a, b);
  return Variable::record(weighted_sum(a.value().plain(), b.value().plain(), a_scale, b_scale),
                          {&a, &b}, [=](const Tensor& grad, InputGradients& inputs) {
                            if (inputs.wanted(0)) inputs.add(0, scaled(grad, a_scale));
                            if (inputs.wanted(1)) inputs.add(1, scaled(grad, b_scale));
                          });
}

Variable dot(const Variable& a, const Variable& b) {
  require_alike("dot", a, b);
  const Tensor left = a.value().plain();
  const Tensor right = b.value().plain();
  return Variable::record(sum_all(a.device(), left.size(), Product{left.data(), right.data()}),
                          {&a, &b}, [=](const Tensor& grad, InputGradients& inputs) {
                            if (inputs.wanted(0)) inputs.add(0, times_scalar(right, grad));
                            if (inputs.wanted(1)) inputs.add(1, times_scalar(left, grad));
                          });
}

Variable activate(const Variable& x, Activation activation) {
  if (activation == Activation::kNone) return x;
  const Tensor input = x.value().plain();
  const Tensor out = Tensor::empty_like(input);
  math::with_activation(activation, [&](auto kind) {
    for_each_index(out.device(), out.size(), Activate<kind.value>{input.data(), out.data()});
  });
  // ReLU's slope can be read off its output, which the next layer holds anyway.
  const Tensor saved = activation == Activation::kRelu ? out : input;
  return Variable::record(out, {&x}, [=](const Tensor& grad, InputGradients& inputs) {
    Tensor x_grad = Tensor::empty_like(grad);
    math::with_activation(activation, [&](auto kind) {
      for_each_index(grad.device(), grad.size(),
                     ActivateBackward<kind.value>{saved.data(), grad.data(), x_grad.data()});
    });
    inputs.add(0, std::move(x_grad));
  });
}

Variable dropout(const Variable& x, float rate, const Variable& residual) {
  require(rate >= 0 && rate < 1, "dropout: the rate must be in [0, 1), found {}", rate);
  if (rate == 0 || NoDropout::is_active()) return residual.defined() ? add(x, residual) : x;
  if (residual.defined()) require_alike("dropout", x, residual);
  const DropoutMask mask{dropout_random().bits(), rate};
  return Variable::record(apply_dropout(mask, x.value().plain(), residual.value().plain()),
                          {&x, &residual}, [=](const Tensor& grad, InputGradients& inputs) {
                            if (inputs.wanted(0)) inputs.add(0, apply_dropout(mask, grad, {}));
                            inputs.add(1, grad);
                          });
}

}  // namespace shflbw
