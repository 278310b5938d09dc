#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/layer_norm.h>
#include <shflbw/core/ops/reductions.h>

#ifdef SHFLBW_WITH_CUDA
#include <shflbw/core/cuda/token_kernels.h>
#endif

namespace shflbw {
namespace {

constexpr float kLayerNormEpsilon = 1e-5F;

struct NormalisedRows {
  const float* x;
  float* moments;  // [rows, 2]: the mean and the inverse deviation
  int64_t width;
  SHFLBW_HOST_DEVICE float operator()(int64_t row, int64_t c) const {
    return (x[row * width + c] - moments[2 * row]) * moments[2 * row + 1];
  }
};

struct LayerNormForward {
  NormalisedRows normalised;
  const float* weight;
  const float* bias;
  float* out;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const int64_t width = normalised.width;
    const float* x = normalised.x + row * width;
    const float share = 1 / static_cast<float>(width);
    const float mean = share * lanes.sum(width, [&](int64_t c) { return x[c]; });
    const float variance =
        share * lanes.sum(width, [&](int64_t c) { return (x[c] - mean) * (x[c] - mean); });
    lanes.once([&] {
      normalised.moments[2 * row] = mean;
      normalised.moments[2 * row + 1] = 1 / sqrtf(variance + kLayerNormEpsilon);
    });
    lanes.each(width,
               [&](int64_t c) { out[row * width + c] = normalised(row, c) * weight[c] + bias[c]; });
  }
};

struct LayerNormInputGradient {
  NormalisedRows normalised;
  const float* weight;
  const float* grad;
  float* x_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const int64_t width = normalised.width;
    const auto g = [&](int64_t c) { return grad[row * width + c] * weight[c]; };
    const float share = 1 / static_cast<float>(width);
    const float mean = share * lanes.sum(width, g);
    const float slope =
        share * lanes.sum(width, [&](int64_t c) { return g(c) * normalised(row, c); });
    const float inverse_deviation = normalised.moments[2 * row + 1];
    lanes.each(width, [&](int64_t c) {
      x_grad[row * width + c] = inverse_deviation * (g(c) - mean - slope * normalised(row, c));
    });
  }
};

struct LayerNormParameterTerms {
  NormalisedRows normalised;
  const float* grad;
  SHFLBW_HOST_DEVICE SumPair operator()(int64_t row, int64_t c) const {
    const float g = grad[row * normalised.width + c];
    return {g * normalised(row, c), g};
  }
};

void require_norm_fits(const Tensor& x, const Tensor& weight, const Tensor& bias) {
  require(weight.size() == x.dim(-1) && bias.size() == x.dim(-1),
          "layer_norm: input {} does not fit weight {} and bias {}", x.shape(), weight.shape(),
          bias.shape());
}

}  // namespace

Tensor layer_norm_into(Layout layout, const Tensor& x, const Tensor& weight, const Tensor& bias) {
  require_norm_fits(x, weight, bias);
#ifdef SHFLBW_WITH_CUDA
  if (x.device() == Device::kCuda) {
    return cuda::layer_norm(x, weight, bias, kLayerNormEpsilon, layout);
  }
#endif
  return to_input_layout(layout, layer_norm(x, weight, bias).value());
}

Variable layer_norm(const Variable& x, const Variable& weight, const Variable& bias) {
  const Tensor input = x.value().plain();
  const Tensor& gain = weight.value();
  const Device device = input.device();
  const int64_t rows = input.rows();
  const int64_t width = input.dim(-1);
  require_norm_fits(input, gain, bias.value());
  const Tensor moments = Tensor::empty({rows, 2}, device);
  const Tensor out = Tensor::empty_like(input);
  for_each_row(
      device, rows, 3 * width,
      LayerNormForward{
          {input.data(), moments.data(), width}, gain.data(), bias.value().data(), out.data()});

  return Variable::record(
      out, {&x, &weight, &bias}, [=](const Tensor& grad, InputGradients& inputs) {
        const NormalisedRows normalised{input.data(), moments.data(), width};
        Tensor x_grad = Tensor::empty_like(input);
        for_each_row(device, rows, 3 * width,
                     LayerNormInputGradient{normalised, gain.data(), grad.data(), x_grad.data()});
        inputs.add(0, std::move(x_grad));
        const Tensor sums =
            sum_columns(device, rows, width, LayerNormParameterTerms{normalised, grad.data()});
        inputs.add(1, sums.slice(0, width));
        inputs.add(2, sums.slice(width, 2 * width));
      });
}

}  // namespace shflbw
