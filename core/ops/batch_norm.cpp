#include <shflbw/core/ops/batch_norm.h>
#include <shflbw/core/ops/reductions.h>
#include <shflbw/core/ops/room_for_gradient.h>

namespace shflbw {
namespace {

// Measured from the first row, so that one pass gives the variance without cancellation.
struct ShiftedMoments {
  const float* x;
  int64_t channels;
  SHFLBW_HOST_DEVICE SumPair operator()(int64_t row, int64_t c) const {
    const float shifted = x[row * channels + c] - x[c];
    return {shifted, shifted * shifted};
  }
};

struct FinishMoments {
  const float* x;
  const float* sums;
  int64_t channels;
  float count;
  float* mean;
  float* variance;
  float* running_mean;
  float* running_variance;

  SHFLBW_HOST_DEVICE void operator()(int64_t c) const {
    const float offset = sums[c] / count;
    const float spread = sums[channels + c] / count - offset * offset;
    mean[c] = x[c] + offset;
    variance[c] = spread < 0 ? 0 : spread;
    const float unbiased = variance[c] * count / (count > 1 ? count - 1 : 1);
    running_mean[c] += kBatchNormMomentum * (mean[c] - running_mean[c]);
    running_variance[c] += kBatchNormMomentum * (unbiased - running_variance[c]);
  }
};

struct MakeAffine {
  const float* weight;
  const float* bias;
  const float* mean;
  const float* variance;
  float* scale;
  float* shift;
  SHFLBW_HOST_DEVICE void operator()(int64_t c) const {
    scale[c] = weight[c] / sqrtf(variance[c] + kBatchNormEpsilon);
    shift[c] = bias[c] - mean[c] * scale[c];
  }
};

template <bool AddsResidual>
struct ApplyAffine {
  const float* x;
  const float* scale;
  const float* shift;
  const float* residual;
  float floor;  // 0 for ReLU, or minus infinity
  int64_t channels;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t c) const {
    const int64_t i = row * channels + c;
    const float value = x[i] * scale[c] + shift[c] + (AddsResidual ? residual[i] : 0);
    out[i] = value < floor ? floor : value;
  }
};

// These passes wait for memory, so they compute the ReLU's input again where x alone gives it.
template <bool ReadsOutput>
struct GradientMoments {
  const float* grad;
  const float* x;
  const float* out;
  const float* scale;
  const float* shift;
  const float* mean;
  float floor;
  int64_t channels;

  // The gradient before the ReLU.
  SHFLBW_HOST_DEVICE float gradient(int64_t i, int64_t c) const {
    const float value = grad[i];
    return (ReadsOutput ? out[i] : x[i] * scale[c] + shift[c]) <= floor ? 0 : value;
  }
  SHFLBW_HOST_DEVICE SumPair operator()(int64_t row, int64_t c) const {
    const int64_t i = row * channels + c;
    const float g = gradient(i, c);
    return {g, g * (x[i] - mean[c])};
  }
};

// Per channel, the input's gradient is scale * g + slope * (x - mean) + offset.
struct FinishGradientMoments {
  const float* sums;
  const float* scale;
  const float* variance;
  int64_t channels;
  float batch_share;  // 1 / count, or 0 if the statistics did not come from the batch
  float* weight_grad;
  float* slope;
  float* offset;
  SHFLBW_HOST_DEVICE void operator()(int64_t c) const {
    const float precision = 1 / (variance[c] + kBatchNormEpsilon);
    weight_grad[c] = sums[channels + c] * sqrtf(precision);
    slope[c] = -scale[c] * sums[channels + c] * precision * batch_share;
    offset[c] = -scale[c] * sums[c] * batch_share;
  }
};

template <bool FeedsResidual>
struct BatchNormBackward {
  GradientMoments<FeedsResidual> terms;
  const float* slope;
  const float* offset;
  float* x_grad;
  float* residual_grad;
  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t c) const {
    const int64_t i = row * terms.channels + c;
    const float g = terms.gradient(i, c);
    x_grad[i] = terms.scale[c] * g + slope[c] * (terms.x[i] - terms.mean[c]) + offset[c];
    if constexpr (FeedsResidual) residual_grad[i] = g;
  }
};

struct ChannelMoments {
  Tensor mean;
  Tensor variance;
};

ChannelMoments update_moments(const Tensor& x, const BatchNormState& state) {
  const int64_t channels = x.dim(-1);
  const Tensor sums =
      sum_columns(x.device(), x.rows(), channels, ShiftedMoments{x.data(), channels});
  ChannelMoments batch{Tensor::empty({channels}, x.device()),
                       Tensor::empty({channels}, x.device())};
  for_each_index(x.device(), channels,
                 FinishMoments{x.data(), sums.data(), channels, static_cast<float>(x.rows()),
                               batch.mean.data(), batch.variance.data(), state.running_mean.data(),
                               state.running_variance.data()});
  return batch;
}

ChannelAffine make_affine(const BatchNormState& state, const ChannelMoments& moments) {
  ChannelAffine affine{Tensor::empty_like(moments.mean), Tensor::empty_like(moments.mean)};
  for_each_index(
      moments.mean.device(), moments.mean.size(),
      MakeAffine{state.weight.value().data(), state.bias.value().data(), moments.mean.data(),
                 moments.variance.data(), affine.scale.data(), affine.shift.data()});
  return affine;
}

struct BatchNormPass {
  Tensor input;
  /// Kept only if a ReLU follows a residual.
  Tensor out;
  ChannelMoments moments;
  ChannelAffine affine;
  float floor;
  bool training;

  void operator()(const Tensor& grad, InputGradients& inputs) {
    if (out.defined()) return run<true>(grad, inputs);
    run<false>(grad, inputs);
    inputs.add(3, grad);
  }

  template <bool GatesResidual>
  void run(const Tensor& grad, InputGradients& inputs) {
    const Device device = grad.device();
    const int64_t rows = grad.rows();
    const int64_t channels = grad.dim(-1);
    const Tensor& scale = affine.scale;
    const GradientMoments<GatesResidual> terms{
        grad.data(),         input.data(),        out.data(), scale.data(),
        affine.shift.data(), moments.mean.data(), floor,      channels};
    const Tensor sums = sum_columns(device, rows, channels, terms);
    Tensor weight_grad = Tensor::empty_like(scale);
    const Tensor slope = Tensor::empty_like(scale);
    const Tensor offset = Tensor::empty_like(scale);
    for_each_index(device, channels,
                   FinishGradientMoments{sums.data(), scale.data(), moments.variance.data(),
                                         channels, training ? 1 / static_cast<float>(rows) : 0,
                                         weight_grad.data(), slope.data(), offset.data()});
    Tensor x_grad = room_for_gradient(input);
    Tensor residual_grad = GatesResidual ? room_for_gradient(out) : Tensor();
    for_each_cell(device, rows, channels,
                  BatchNormBackward<GatesResidual>{terms, slope.data(), offset.data(),
                                                   x_grad.data(), residual_grad.data()});
    if (GatesResidual) inputs.add(3, std::move(residual_grad));
    inputs.add(0, std::move(x_grad));
    inputs.add(1, std::move(weight_grad));
    inputs.add(2, sums.slice(0, channels));
  }
};

}  // namespace

Variable batch_norm(const Variable& x, const BatchNormState& state, bool training, bool relu,
                    const Variable& residual) {
  const Tensor input = x.value().plain();
  const Tensor shortcut = residual.value().plain();
  const int64_t channels = input.dim(-1);
  require(input.size() > 0 && state.weight.shape() == Shape{channels},
          "batch_norm: input {} does not fit weight {}", input.shape(), state.weight.shape());
  require(!shortcut.defined() || shortcut.shape() == input.shape(),
          "batch_norm: residual {} differs from input {}", shortcut.shape(), input.shape());
  const ChannelMoments moments = training
                                     ? update_moments(input, state)
                                     : ChannelMoments{state.running_mean, state.running_variance};
  const ChannelAffine affine = make_affine(state, moments);
  const float floor = relu ? 0 : -math::kInfinity;
  const Tensor out = Tensor::empty_like(input);
  if (shortcut.defined()) {
    for_each_cell(out.device(), out.rows(), channels,
                  ApplyAffine<true>{input.data(), affine.scale.data(), affine.shift.data(),
                                    shortcut.data(), floor, channels, out.data()});
  } else {
    for_each_cell(out.device(), out.rows(), channels,
                  ApplyAffine<false>{input.data(), affine.scale.data(), affine.shift.data(),
                                     nullptr, floor, channels, out.data()});
  }
  return Variable::record(out, {&x, &state.weight, &state.bias, &residual},
                          BatchNormPass{input, relu && shortcut.defined() ? out : Tensor(), moments,
                                        affine, floor, training});
}

ChannelAffine fold_batch_norm(const BatchNormState& state) {
  return make_affine(state, {state.running_mean, state.running_variance});
}

}  // namespace shflbw
