#include <algorithm>
#include <cmath>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/ops/convolution.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/sparse/auto_kernel.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/layers/weight.h>

namespace shflbw {
namespace {

Tensor host_weight_with_scaled_rows(const Tensor& weight, const Tensor& row_scale) {
  if (!row_scale.defined()) return weight.to(Device::kCpu);
  Tensor scaled = weight.to(Device::kCpu).clone();
  const std::vector<float> factors = row_scale.to_vector();
  for (int64_t row = 0; row < scaled.dim(0); ++row) {
    scale(scaled.slice(row, row + 1), factors.at(row));
  }
  return scaled;
}

bool fits_f16(const Tensor& host) {
  constexpr float kLargest = 65504;
  return std::none_of(host.data(), host.data() + host.size(),
                      [](float value) { return std::abs(value) > kLargest; });
}

}  // namespace

Weight::Weight(Shape shape, Init init, Pruning pruning, std::optional<ConvGeometry> convolution)
    : Parameter(std::move(shape), init), pruning_(pruning), convolution_(convolution) {}

Weight::State Weight::state() const {
  if (kernel_) return State::kPacked;
  return mask_ ? State::kMasked : State::kDense;
}

void Weight::set_mask(Mask mask) {
  require(as_matrix(value()).shape() == Shape{mask.rows, mask.columns},
          "a {} x {} mask does not fit a weight of shape {}", mask.rows, mask.columns,
          value().shape());
  unpack();
  keep_ = mask.expand().to(value().device());
  mask_ = std::move(mask);
  mask_value();
}

void Weight::clear_mask() {
  unpack();
  mask_.reset();
  keep_ = {};
}

void Weight::mask_gradient() const {
  if (mask_ && variable().grad().defined()) zero_pruned(variable().grad(), keep_);
}

void Weight::mask_value() const {
  if (mask_) zero_pruned(value(), keep_);
}

void Weight::pack(Kernels kernels, const Tensor& bias, const Tensor& row_scale) {
  packed_bias_ = bias.raw();
  const Device device = value().device();
  const Tensor host = host_weight_with_scaled_rows(value(), row_scale);
  // A dense convolution is bound by arithmetic, and gains nothing from fewer bytes.
  const bool halves = storage_ == DType::kF16 && (mask_ || !convolution_) && fits_f16(host);
  const PackSpec spec{bias.to(Device::kCpu), convolution_, halves ? DType::kF16 : DType::kF32};
  if (!mask_ || !has_sparse_kernel(mask_->pattern) || kernels == Kernels::kDense) {
    kernel_ = backend(device).pack_dense(host, spec);
    return;
  }
  kernel_ = backend(device).pack_sparse(SparseMatrix::pack(host, *mask_), spec);
  if (kernels == Kernels::kAuto) {
    kernel_ = make_auto_kernel(device, std::move(kernel_), backend(device).pack_dense(host, spec));
  }
}

std::string Weight::kernel_description() const {
  return kernel_ ? kernel_->description() : std::string();
}

Tensor Weight::apply_packed(const Tensor& input, const Epilogue& epilogue) {
  require(kernel_ != nullptr, "this weight is not packed");
  if (timer_ == nullptr) return kernel_->apply(input, epilogue);
  Backend& device = backend(input.device());
  device.synchronize();
  const Stopwatch watch;
  Tensor output = kernel_->apply(input, epilogue);
  device.synchronize();
  *timer_ += watch.seconds();
  return output;
}

Variable Weight::apply(const Variable& input, const Variable& bias) const {
  if (observer_) observer_(input.value().plain());
  if (!convolution_) return linear(input, variable(), bias);
  require(!bias.defined(), "a convolution takes no bias");
  return conv2d(input, variable(), *convolution_);
}

void Weight::move_to(Device device) {
  unpack();
  Parameter::move_to(device);
  keep_ = keep_.to(device);
}

}  // namespace shflbw
