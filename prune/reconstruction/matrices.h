#pragma once

// Small operations on f32 host matrices. No result depends on the number of threads.

#include <span>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

inline std::span<float> values_of(const Tensor& tensor) {
  return {tensor.data(), static_cast<size_t>(tensor.size())};
}

inline std::span<float> row_of(const Tensor& matrix, int64_t row) {
  const int64_t width = matrix.dim(-1);
  return {matrix.data() + row * width, static_cast<size_t>(width)};
}

bool all_finite(std::span<const float> values);
double inner_product(std::span<const float> a, std::span<const float> b);

/// [A, B], for a [A, K] and b [B, K]: a b^T.
Tensor times_transposed(const Tensor& a, const Tensor& b);

/// Copies a square matrix's lower triangle onto the upper one.
void mirror_lower_triangle(const Tensor& matrix);

/// The entries where the listed rows and columns cross.
Tensor submatrix(const Tensor& matrix, std::span<const int32_t> rows,
                 std::span<const int32_t> columns);

}  // namespace shflbw::prune
