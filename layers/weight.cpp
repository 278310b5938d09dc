#include <algorithm>
#include <cmath>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/ops/convolution.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/core/sparse/auto_kernel.h>
#include <shflbw/core/sparse/byte_weights.h>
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

SparseMatrix with_scaled_rows(SparseMatrix matrix, const Tensor& row_scale) {
  if (!row_scale.defined()) return matrix;
  const std::vector<float> factors = row_scale.to_vector();
  for (int64_t position = 0; position < matrix.rows; ++position) {
    const int64_t group = position / matrix.vector;
    const float factor = factors.at(matrix.row_order[position]);
    for (int64_t at = matrix.offsets[group]; at < matrix.offsets[group + 1]; ++at)
      matrix.values[at * matrix.vector + position % matrix.vector] *= factor;
  }
  return matrix;
}

bool fits_f16(std::span<const float> values) {
  constexpr float kLargest = 65504;
  return std::ranges::none_of(values, [](float value) { return std::abs(value) > kLargest; });
}

/// A strided 1 x 1 filter trains on a copy of the few pixels that it reads.
bool skips_pixels(const std::optional<ConvGeometry>& window) {
  return window && window->stride > 1 && *window == ConvGeometry{.stride = window->stride};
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
  clear_mask();
  keep_ = mask.expand().to(value().device());
  mask_ = std::move(mask);
  mask_value();
}

void Weight::clear_mask() {
  require(!is_compact(), "expand a compact weight before changing its mask");
  unpack();
  mask_.reset();
  training_kernel_.reset();
  keep_ = {};
}

void Weight::mask_gradient() const {
  if (mask_ && variable().grad().defined()) zero_pruned(variable().grad(), keep_);
}

void Weight::mask_value() const {
  if (mask_ && !is_compact()) zero_pruned(value(), keep_);
}

bool Weight::pays_to_compact() const {
  return mask_ && !is_table_ && value().device() == Device::kCpu &&
         cpu::pays_to_train_sparse(*mask_);
}

void Weight::compact() {
  require(mask_ && !is_table_ && value().device() == Device::kCpu,
          "only a masked weight on the CPU, which no embedding reads, can be compact");
  if (is_compact()) return;
  unpack();
  if (training_kernel_) {
    training_kernel_->values().copy_from(training_kernel_->kept_of(value()));
  } else {
    training_kernel_ = cpu::pack_for_training(
        value(), *mask_, skips_pixels(convolution_) ? ConvGeometry{} : convolution_);
  }
  kept_ = Variable::leaf(training_kernel_->values());
  keep_ = {};
  drop_values();
}

void Weight::expand() {
  if (!is_compact()) return;
  restore_values(training_kernel_->whole_of(kept_.value()));
  keep_ = mask_->expand();
  kept_ = {};
}

PackSpec Weight::spec_for(std::span<const float> values, const Tensor& bias) const {
  PackSpec spec{bias.to(Device::kCpu), convolution_, DType::kF32, range_};
  if (storage_ == DType::kI8) {
    require(value().device() == Device::kCpu, "int8 kernels run only on the CPU");
    if (fits_int8(values, value().size() / value().dim(0))) spec.storage = storage_;
  }
  // A dense convolution is bound by arithmetic, and gains nothing from fewer bytes.
  if (storage_ == DType::kF16 && (mask_ || !convolution_) && fits_f16(values))
    spec.storage = storage_;
  return spec;
}

void Weight::pack(Kernels kernels, const Tensor& bias, const Tensor& row_scale) {
  packed_bias_ = bias.raw();
  Backend& device = backend(value().device());
  if (!mask_) {
    const Tensor host = host_weight_with_scaled_rows(value(), row_scale);
    kernel_ =
        device.pack_dense(host, spec_for({host.data(), static_cast<size_t>(host.size())}, bias));
    return;
  }
  const SparseMatrix matrix =
      with_scaled_rows(unexpanded_ ? *unexpanded_ : SparseMatrix::pack(value(), *mask_), row_scale);
  const PackSpec spec = spec_for(matrix.values, bias);
  const auto pack_dense = [&] {
    return device.pack_dense(matrix.to_dense().reshape(value().shape()), spec);
  };
  if (!has_sparse_kernel(mask_->pattern) || kernels == Kernels::kDense || mask_->sparsity() == 0) {
    kernel_ = pack_dense();
    return;
  }
  kernel_ = device.pack_sparse(matrix, spec);
  if (kernels == Kernels::kAuto)
    kernel_ = make_auto_kernel(value().device(), std::move(kernel_), pack_dense());
}

void Weight::load_for_packing(std::shared_ptr<const SparseMatrix> matrix) {
  if (is_table_) {
    value().copy_from(matrix->to_dense().reshape(value().shape()));
    return set_mask(matrix->mask());
  }
  clear_mask();
  drop_values();
  mask_ = matrix->mask();
  unexpanded_ = std::move(matrix);
}

void Weight::keep_only_kernel() {
  keep_ = {};
  unexpanded_.reset();
  if (kernel_ && !is_table_) drop_values();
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
  require(!convolution_ || !bias.defined(), "a convolution takes no bias");
  if (is_compact()) {
    const Variable read = skips_pixels(convolution_)
                              ? subsample_and_pad(input, convolution_->stride, input.dim(-1))
                              : input;
    return sparse_product(read, training_kernel_, kept_, bias);
  }
  const Variable own = is_frozen_ ? Variable(value()) : variable();
  return convolution_ ? conv2d(input, own, *convolution_) : linear(input, own, bias);
}

void Weight::move_to(Device device) {
  unpack();
  Parameter::move_to(device);
  keep_ = keep_.to(device);
}

}  // namespace shflbw
