#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/io/int8_weight.h>

namespace shflbw {
namespace {

DensePattern pattern_of(const Tensor& weight) {
  return {weight.dim(0), weight.size() / weight.dim(0)};
}

bool stands_for(const cpu::RoundedWeight& rounded, const SparsePattern& pattern,
                std::span<const float> values, bool is_by_row) {
  return rounded.is_by_row == is_by_row && rounded.bytes.size() == values.size() &&
         rounded.scales.size() == pattern.row_order.size() &&
         std::ranges::equal(cpu::restore_weight(pattern, rounded.view()), values);
}

Tensor store_rows(const std::string& name, const SparsePattern& pattern,
                  std::span<const float> values, bool is_by_row, const Int8Rounding& rounding,
                  TensorMap& tensors) {
  if (!std::ranges::all_of(values, [](float value) { return std::isfinite(value); }))
    fail_input("'{}' holds NaN or infinity, which int8 cannot; use f32, f16 or bf16", name);
  const cpu::RoundedWeight* known = rounding.known;
  const cpu::RoundedWeight rounded =
      known != nullptr && known->balance == rounding.balance &&
              stands_for(*known, pattern, values, is_by_row)
          ? *known
          : cpu::round_weight(pattern, values, {rounding.taps, rounding.balance, is_by_row});
  if (!tensors.emplace(name + ".scales", Tensor::from(rounded.scales)).second)
    fail_input("int8 needs the name '{}.scales', which a tensor has; use f32, f16 or bf16", name);
  return Tensor::from(rounded.bytes);
}

}  // namespace

bool stands_for(const cpu::RoundedWeight& rounded, const SparseMatrix& weight) {
  return stands_for(rounded, weight.view(), weight.values, false);
}

bool stands_for(const cpu::RoundedWeight& rounded, const Tensor& weight) {
  return stands_for(rounded, pattern_of(weight).view(), std::span(weight.data(), weight.size()),
                    true);
}

cpu::RoundedWeight with_zeros(const cpu::RoundedWeight& rounded, const SparseMatrix& weight) {
  cpu::RoundedWeight dense{std::vector<int8_t>(weight.rows * weight.columns),
                           std::vector<float>(weight.rows), rounded.balance, true};
  for (int64_t position = 0; position < weight.rows; ++position) {
    const int64_t row = weight.row_order[position];
    const cpu::RowPlaces places(weight.view(), position / weight.vector, position % weight.vector,
                                false);
    dense.scales[row] = rounded.scales[position];
    for (int64_t i = 0; i < places.count(); ++i)
      dense.bytes[row * weight.columns + places.columns[i]] = rounded.bytes[places[i]];
  }
  return dense;
}

Tensor store_int8(const std::string& name, const SparseMatrix& weight, const Int8Rounding& rounding,
                  TensorMap& tensors) {
  return store_rows(name, weight.view(), weight.values, false, rounding, tensors)
      .reshape({std::ssize(weight.column_ids), weight.vector});
}

Tensor store_int8(const std::string& name, const Tensor& weight, const Int8Rounding& rounding,
                  TensorMap& tensors) {
  const Tensor host = weight.plain().to(Device::kCpu).cast(DType::kF32);
  return store_rows(name, pattern_of(host).view(), std::span(host.data(), host.size()), true,
                    rounding, tensors)
      .reshape(host.shape());
}

cpu::RoundedWeight load_int8(const std::string& name, const Tensor& bytes, const Shape& shape,
                             const SparsePattern& pattern, Balance balance, TensorMap& tensors) {
  if (bytes.dtype() != DType::kI8)
    fail_input("'{}' is listed as int8, but holds {}", name, to_string(bytes.dtype()));
  const auto scales = tensors.extract(name + ".scales");
  const int64_t rows = std::ssize(pattern.row_order);
  if (scales.empty() || scales.mapped().dtype() != DType::kF32 ||
      scales.mapped().shape() != Shape{rows})
    fail_input("the int8 weight '{0}' needs '{0}.scales', of f32 [{1}]", name, rows);
  if (!balance.empty() && (shape.size() < 2 || std::ssize(balance) != shape[1]))
    fail_input("the balance of '{}' does not fit its shape {}", name, to_string(shape));
  return {bytes.to_vector<int8_t>(), scales.mapped().to_vector(), std::move(balance)};
}

}  // namespace shflbw
