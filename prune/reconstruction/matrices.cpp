#include <algorithm>
#include <cmath>

#include <shflbw/core/backend.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/reconstruction/matrices.h>

namespace shflbw::prune {

bool all_finite(std::span<const float> values) {
  return std::ranges::all_of(values, [](float value) { return std::isfinite(value); });
}

double inner_product(std::span<const float> a, std::span<const float> b) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (size_t i = 0; i < a.size(); ++i) sum += static_cast<double>(a[i]) * b[i];
  return sum;
}

Tensor times_transposed(const Tensor& a, const Tensor& b) {
  constexpr int64_t kRowsAJob = 384;
  const int64_t depth = a.dim(1);
  Tensor product = Tensor::empty({a.dim(0), b.dim(0)});
  run_jobs(ceil_div(a.dim(0), kRowsAJob), [&](int64_t job) {
    const int64_t first = job * kRowsAJob;
    backend(Device::kCpu)
        .gemm({.m = std::min(kRowsAJob, a.dim(0) - first),
               .n = b.dim(0),
               .k = depth,
               .a = {a.data() + first * depth, depth},
               .b = MatrixView{b.data(), depth}.transpose(),
               .c = {product.data() + first * b.dim(0), b.dim(0)}});
  });
  return product;
}

void mirror_lower_triangle(const Tensor& matrix) {
  constexpr int64_t kTile = 16;
  const int64_t size = matrix.dim(0);
  float* values = matrix.data();
  for (int64_t top = 0; top < size; top += kTile) {
    for (int64_t column = 0; column < std::min(top + kTile, size); ++column) {
      for (int64_t row = std::max(top, column + 1); row < std::min(top + kTile, size); ++row)
        values[column * size + row] = values[row * size + column];
    }
  }
}

Tensor submatrix(const Tensor& matrix, std::span<const int32_t> rows,
                 std::span<const int32_t> columns) {
  Tensor part = Tensor::empty({std::ssize(rows), std::ssize(columns)});
  for (float* out = part.data(); const int32_t row : rows) {
    const std::span source = row_of(matrix, row);
    for (const int32_t column : columns) *out++ = source[column];
  }
  return part;
}

}  // namespace shflbw::prune
