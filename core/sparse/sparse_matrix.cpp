#include <shflbw/core/check.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw {

SparseMatrix SparseMatrix::pack(const Tensor& weight, const Mask& mask) {
  const Tensor matrix = as_matrix(weight).to(Device::kCpu);
  require(matrix.shape() == Shape{mask.rows, mask.columns},
          "a {} x {} mask does not fit a weight of shape {}", mask.rows, mask.columns,
          weight.shape());
  const float* dense = matrix.data();
  SparseMatrix packed{mask.pattern, mask.rows, mask.columns, mask.vector, mask.row_order, {0}};
  for (int64_t group = 0; group < mask.groups(); ++group) {
    for (int32_t column = 0; column < mask.columns; ++column) {
      if (mask.keep[group * mask.columns + column] == 0) continue;
      packed.column_ids.push_back(column);
      for (int64_t lane = 0; lane < mask.vector; ++lane) {
        const int64_t row = mask.row_order[group * mask.vector + lane];
        packed.values.push_back(row < 0 ? 0 : dense[row * mask.columns + column]);
      }
    }
    packed.offsets.push_back(static_cast<int32_t>(packed.column_ids.size()));
  }
  return packed;
}

Mask SparseMatrix::mask() const {
  Mask result{pattern, rows, columns, vector, row_order, std::vector<uint8_t>(groups() * columns)};
  for (int64_t group = 0; group < groups(); ++group) {
    for (int64_t at = offsets[group]; at < offsets[group + 1]; ++at) {
      result.keep[group * columns + column_ids[at]] = 1;
    }
  }
  return result;
}

Tensor SparseMatrix::to_dense() const {
  Tensor matrix = Tensor::zeros({rows, columns});
  float* dense = matrix.data();
  for (int64_t position = 0; position < rows; ++position) {
    const int64_t group = position / vector;
    for (int64_t at = offsets[group]; at < offsets[group + 1]; ++at) {
      dense[row_order[position] * columns + column_ids[at]] =
          values[at * vector + position % vector];
    }
  }
  return matrix;
}

}  // namespace shflbw
