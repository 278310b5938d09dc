#pragma once

#include <vector>

#include <shflbw/core/sparse/mask.h>
#include <shflbw/core/tensor.h>
#include <shflbw/kernels/sparse_pattern.h>

namespace shflbw {

/// The kept V x 1 vectors of a masked weight, on the host and as a model file stores them.
struct SparseMatrix {
  Pattern pattern = Pattern::kShflBw;
  int64_t rows = 0;
  int64_t columns = 0;
  int64_t vector = 1;
  /// [G * V], as in Mask.
  std::vector<int32_t> row_order;
  /// [G + 1]: where each group's vectors start. Groups differ in length and may be empty.
  std::vector<int32_t> offsets;
  /// [nnz]: each vector's column, ascending within a group.
  std::vector<int32_t> column_ids;
  /// [nnz, V], zero in padded rows.
  std::vector<float> values;

  /// Gathers what `mask` keeps of an f32 weight.
  static SparseMatrix pack(const Tensor& weight, const Mask& mask);

  int64_t groups() const { return ceil_div(rows, vector); }
  SparsePattern view() const { return {rows, columns, vector, row_order, offsets, column_ids}; }
  Mask mask() const;
  /// [M, K], holding zeros.
  Tensor to_dense() const;
};

}  // namespace shflbw
