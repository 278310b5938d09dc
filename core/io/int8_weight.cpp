#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/io/int8_weight.h>
#include <shflbw/core/sparse/byte_weights.h>

namespace shflbw {
namespace {

/// Where one row's values lie.
struct StoredRow {
  int64_t first;
  int64_t count;
  int64_t stride;
};

std::vector<StoredRow> stored_rows(const SparseMatrix& weight) {
  std::vector<StoredRow> rows;
  for (int64_t group = 0; group < weight.groups(); ++group) {
    const int64_t first = weight.offsets[group];
    for (int64_t lane = 0; lane < weight.vector; ++lane)
      rows.push_back(
          {first * weight.vector + lane, weight.offsets[group + 1] - first, weight.vector});
  }
  return rows;
}

std::vector<StoredRow> stored_rows(const Tensor& weight) {
  const int64_t columns = weight.size() / weight.dim(0);
  std::vector<StoredRow> rows(weight.dim(0));
  for (int64_t row = 0; row < weight.dim(0); ++row) rows[row] = {row * columns, columns, 1};
  return rows;
}

Tensor round_rows(const std::string& name, const float* values, const Shape& shape,
                  const std::vector<StoredRow>& rows, TensorMap& tensors) {
  Tensor bytes = Tensor::empty(shape, Device::kCpu, DType::kI8);
  if (!std::all_of(values, values + bytes.size(),
                   [](float value) { return std::isfinite(value); })) {
    fail_input("'{}' holds NaN or infinity, which int8 cannot; use f32, f16 or bf16", name);
  }
  auto* target = bytes.data<int8_t>();
  std::vector<float> scales;
  for (const auto& [first, count, stride] : rows) {
    std::vector<float> row(count);
    std::vector<int8_t> rounded(count);
    for (int64_t i = 0; i < count; ++i) row[i] = values[first + i * stride];
    scales.push_back(round_to_bytes(row, rounded.data()));
    for (int64_t i = 0; i < count; ++i) target[first + i * stride] = rounded[i];
  }
  if (!tensors.emplace(name + ".scales", Tensor::from(scales)).second) {
    fail_input("int8 needs the name '{}.scales', which a tensor has; use f32, f16 or bf16", name);
  }
  return bytes;
}

Tensor restore_rows(const std::string& name, const Tensor& bytes,
                    const std::vector<StoredRow>& rows, TensorMap& tensors) {
  // The readers widen I8 to i32.
  if (bytes.dtype() != DType::kI32) {
    fail_input("'{}' is listed as int8, but holds {}", name, to_string(bytes.dtype()));
  }
  const auto scales = tensors.extract(name + ".scales");
  if (scales.empty() || scales.mapped().dtype() != DType::kF32 ||
      scales.mapped().shape() != Shape{std::ssize(rows)}) {
    fail_input("the int8 weight '{0}' needs '{0}.scales', of f32 [{1}]", name, rows.size());
  }
  Tensor values = Tensor::empty(bytes.shape());
  const int32_t* source = bytes.data<int32_t>();
  float* target = values.data();
  const float* scale = scales.mapped().data();
  for (const auto& [first, count, stride] : rows) {
    for (int64_t at = first; at < first + count * stride; at += stride)
      target[at] = *scale * static_cast<float>(source[at]);
    ++scale;
  }
  return values;
}

}  // namespace

Tensor store_int8(const std::string& name, const SparseMatrix& weight, TensorMap& tensors) {
  return round_rows(name, weight.values.data(), {std::ssize(weight.column_ids), weight.vector},
                    stored_rows(weight), tensors);
}

Tensor store_int8(const std::string& name, const Tensor& weight, TensorMap& tensors) {
  const Tensor host = weight.plain().to(Device::kCpu).cast(DType::kF32);
  return round_rows(name, host.data(), host.shape(), stored_rows(host), tensors);
}

Tensor load_int8(const std::string& name, const Tensor& bytes, const SparseMatrix& weight,
                 TensorMap& tensors) {
  return restore_rows(name, bytes, stored_rows(weight), tensors);
}

Tensor load_int8(const std::string& name, const Tensor& bytes, TensorMap& tensors) {
  if (bytes.rank() < 2 || bytes.size() == 0) {
    fail_input("'{}' cannot be an int8 weight of shape {}", name, to_string(bytes.shape()));
  }
  return restore_rows(name, bytes, stored_rows(bytes), tensors);
}

}  // namespace shflbw
