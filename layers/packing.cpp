#include <algorithm>
#include <cmath>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/io/int8_weight.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/sparse/auto_kernel.h>
#include <shflbw/layers/packing.h>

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

std::shared_ptr<const cpu::RoundedWeight> with_scaled_rows(cpu::RoundedWeight rounded,
                                                           std::span<const int32_t> row_order,
                                                           const Tensor& row_scale) {
  const std::vector<float> factors =
      row_scale.defined() ? row_scale.to_vector() : std::vector<float>();
  for (size_t position = 0; position < row_order.size() && !factors.empty(); ++position) {
    if (row_order[position] >= 0) rounded.scales[position] *= factors[row_order[position]];
  }
  return std::make_shared<cpu::RoundedWeight>(std::move(rounded));
}

}  // namespace

PackSpec Packing::spec_for(std::span<const float> values, const Source& source) const {
  PackSpec spec{.bias = source.bias.to(Device::kCpu),
                .convolution = source.convolution,
                .range = source.feeds_int8.value_or(true) ? range : std::nullopt,
                .feeds_int8 = source.feeds_int8.value_or(false),
                .tuning = tuning.value_or(Int8Tuning{})};
  if (wants_int8()) {
    require(source.value.device() == Device::kCpu, "int8 kernels run only on the CPU");
    if (cpu::fits_int8(values, source.value.size() / source.value.dim(0))) spec.storage = storage;
  }
  // A dense convolution is bound by arithmetic, and gains nothing from fewer bytes.
  if (storage == DType::kF16 && (source.mask != nullptr || !source.convolution) && fits_f16(values))
    spec.storage = storage;
  return spec;
}

void Packing::pack(Kernels kernels, const Source& source) {
  packed_bias = source.bias.raw();
  if (source.mask != nullptr) return pack_masked(kernels, source);
  const Tensor host = host_weight_with_scaled_rows(source.value, source.row_scale);
  PackSpec spec = spec_for({host.data(), static_cast<size_t>(host.size())}, source);
  if (spec.storage == DType::kI8 && rounded && stands_for(*rounded, source.value))
    spec.rounded = with_scaled_rows(*rounded, natural_row_order(host.dim(0), 1), source.row_scale);
  kernel = backend(source.value.device()).pack_dense(host, spec);
}

void Packing::pack_masked(Kernels kernels, const Source& source) {
  Backend& device = backend(source.value.device());
  SparseMatrix matrix = unexpanded ? *unexpanded : SparseMatrix::pack(source.value, *source.mask);
  const bool has_bytes = wants_int8() && rounded && stands_for(*rounded, matrix);
  matrix = with_scaled_rows(std::move(matrix), source.row_scale);
  PackSpec spec = spec_for(matrix.values, source);
  if (has_bytes) spec.rounded = with_scaled_rows(*rounded, matrix.row_order, source.row_scale);
  const auto pack_dense = [&] {
    PackSpec dense = spec;
    if (has_bytes)
      dense.rounded = std::make_shared<cpu::RoundedWeight>(with_zeros(*spec.rounded, matrix));
    return device.pack_dense(matrix.to_dense().reshape(source.value.shape()), dense);
  };
  if (!has_sparse_kernel(source.mask->pattern) || kernels == Kernels::kDense ||
      source.mask->sparsity() == 0) {
    kernel = pack_dense();
    return;
  }
  kernel = device.pack_sparse(matrix, spec);
  if (kernels == Kernels::kAuto)
    kernel = make_auto_kernel(source.value.device(), std::move(kernel), pack_dense());
}

}  // namespace shflbw
