#pragma once

// Column-major products as cuBLAS's manual defines them, for the stand-ins of cuBLAS and cuBLASLt.

#include <algorithm>
#include <array>
#include <optional>
#include <vector>

#include <cublas_v2.h>

#include "device_memory.h"
#include "elements.h"
#include "emulator.h"

namespace shflbw::emulator {

inline std::optional<DType> blas_dtype(cudaDataType type) {
  if (type == CUDA_R_32F) return DType::kF32;
  if (type == CUDA_R_16F) return DType::kF16;
  if (type == CUDA_R_16BF) return DType::kBF16;
  return std::nullopt;
}

/// The fraction bits that a compute type leaves of the operands; nothing if it does not take them.
inline std::optional<int> operand_bits_for(cublasComputeType_t compute, DType operands,
                                           DType result) {
  const bool is_ampere = settings().architecture >= 80;
  if (result != operands && result != DType::kF32) return std::nullopt;
  if (operands == DType::kBF16 && !is_ampere) return std::nullopt;
  if (compute == CUBLAS_COMPUTE_32F) return kF32Bits;
  if (operands != DType::kF32 || !is_ampere) return std::nullopt;
  if (compute == CUBLAS_COMPUTE_32F_FAST_TF32) return kTf32Bits;
  if (compute == CUBLAS_COMPUTE_32F_FAST_16BF) return kBF16Bits;
  return std::nullopt;
}

/// A batch of matrices, `rows` x `columns` after any transposition.
struct BlasMatrix {
  const void* data;
  DType type;
  bool is_transposed;
  int64_t rows;
  int64_t columns;
  int64_t leading;
  int64_t stride;

  bool has_valid_leading() const {
    return leading >= std::max<int64_t>(is_transposed ? columns : rows, 1);
  }
  int64_t index(int64_t member, int64_t row, int64_t column) const {
    return member * stride + (is_transposed ? column + row * leading : row + column * leading);
  }
  float at(int64_t member, int64_t row, int64_t column) const {
    return load_element(data, type, index(member, row, column));
  }
  void require_in_bounds(int64_t members, const char* name) const {
    if (rows == 0 || columns == 0) return;
    require_device_range(data, (index(members - 1, rows - 1, columns - 1) + 1) * size_of(type),
                         static_cast<int>(size_of(type)), name);
    counters().moved_bytes += members * rows * columns * size_of(type);
  }
};

struct BlasProduct {
  BlasMatrix a;
  BlasMatrix b;
  BlasMatrix c;
  float alpha;
  float beta;
  int members;
  int operand_bits = kF32Bits;
  /// What beta multiplies, shaped like c, if that is not c itself.
  const void* added = nullptr;
  /// One for each row of c, in its type.
  const void* bias = nullptr;
  bool has_relu = false;

  /// Those of a, b and c. False if cuBLAS does not take them.
  bool set_types(const std::array<cudaDataType, 3>& types, cublasComputeType_t compute) {
    const auto operands = blas_dtype(types[0]);
    const auto result = blas_dtype(types[2]);
    if (!operands || !result || types[1] != types[0]) return false;
    a.type = b.type = *operands;
    c.type = *result;
    const auto bits = operand_bits_for(compute, *operands, *result);
    operand_bits = bits.value_or(0);
    return bits.has_value();
  }

  bool is_valid() const {
    return std::min({c.rows, c.columns, a.columns, int64_t{members}}) >= 0 &&
           a.has_valid_leading() && b.has_valid_leading() && c.has_valid_leading();
  }

  void operator()() const {
    a.require_in_bounds(members, "cuBLAS's A");
    b.require_in_bounds(members, "cuBLAS's B");
    c.require_in_bounds(members, "cuBLAS's C");
    if (members > 1 && c.stride <= c.index(0, c.rows - 1, c.columns - 1)) {
      fault("the C matrices of a cuBLAS batch overlap");
    }
    BlasMatrix before = c;
    if (added != nullptr) before.data = added;
    if (beta != 0) before.require_in_bounds(members, "what cuBLAS adds");
    const BlasMatrix biases{bias, c.type, false, c.rows, 1, c.rows, 0};
    if (bias != nullptr) biases.require_in_bounds(1, "cuBLASLt's bias");
    for (int member = 0; member < members; ++member) {
      const std::vector<float> sums = multiply(member);
      for (int64_t row = 0; row < c.rows; ++row) {
        for (int64_t column = 0; column < c.columns; ++column) {
          float value = alpha * sums[row * c.columns + column];
          if (beta != 0) value += beta * before.at(member, row, column);
          if (bias != nullptr) value += biases.at(0, row, 0);
          store_element(const_cast<void*>(c.data), c.type, c.index(member, row, column),
                        has_relu ? std::max(value, 0.F) : value);
        }
      }
    }
  }

  /// Row-major.
  std::vector<float> multiply(int member) const {
    const int64_t width = c.columns;
    std::vector<float> right(b.rows * width);
    for (int64_t i = 0; i < std::ssize(right); ++i) {
      right[i] = truncated(b.at(member, i / width, i % width), operand_bits);
    }
    std::vector<float> sums(c.rows * width);
    for (int64_t row = 0; row < c.rows; ++row) {
      for (int64_t i = 0; i < a.columns; ++i) {
        const float left = truncated(a.at(member, row, i), operand_bits);
        for (int64_t column = 0; column < width; ++column) {
          sums[row * width + column] += left * right[i * width + column];
        }
      }
    }
    return sums;
  }
};

}  // namespace shflbw::emulator
