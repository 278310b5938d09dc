#pragma once

#include <vector>

#include <shflbw/core/sparse/int8/byte_simd.h>
#include <shflbw/core/sparse/product_shape.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw::cpu {

/// A weight in bytes, in the order that the int8 kernels read it: each group is cut into strips,
/// and a strip lies quad after quad. A dense weight is one group that keeps every column.
class ByteMatrix {
 public:
  /// `slot_of` is [K]: the row of the staged input that holds each column that some group keeps.
  ByteMatrix(const SparseMatrix& weight, const Tensor& bias, const std::vector<int32_t>& slot_of);
  ByteMatrix(const Tensor& weight, const Tensor& bias, const std::vector<int32_t>& slot_of);
  /// The strips point into its arrays.
  ByteMatrix(const ByteMatrix&) = delete;
  ByteMatrix& operator=(const ByteMatrix&) = delete;

  const std::vector<ByteStrip>& strips() const { return strips_; }
  int64_t rows() const { return std::ssize(positions_); }
  /// Blocks of kMostByteTileRows rows, in some strips.
  int64_t tiles_in(Span strips) const {
    return strips.size() * strips_[0].padded_rows / kMostByteTileRows;
  }
  /// Whether a strip keeps other columns than the one before it.
  bool starts_group(int64_t strip) const {
    return strip == 0 || strips_[strip].columns != strips_[strip - 1].columns;
  }
  int64_t most_quads() const { return most_quads_; }

  /// For each position: the row's scale, its bias and the sum of its bytes.
  const std::vector<float>& scales() const { return scales_; }
  const std::vector<float>& bias() const { return bias_; }
  const std::vector<int32_t>& totals() const { return totals_; }
  /// Each original row's position; null if that is its own index.
  const int32_t* positions() const { return is_in_order_ ? nullptr : positions_.data(); }

  /// The work of all strips on one vector of tokens, in dot products.
  int64_t cost() const { return costs_.back(); }
  /// The strip at whose start the work so far is nearest to `cost`.
  int64_t strip_at(int64_t cost) const;

 private:
  struct Group {
    std::span<const int32_t> rows;
    std::span<const int32_t> columns;
    /// The weight of its i-th row and j-th column is at values[i * row_step + j * column_step].
    const float* values;
    int64_t row_step;
    int64_t column_step;
  };

  void pack(const std::vector<Group>& groups, const Tensor& bias,
            const std::vector<int32_t>& slot_of);
  void reserve(const std::vector<Group>& groups);
  void add_strip(const Group& group, Span rows, KeptColumns columns, int8_t* values);

  std::vector<ByteStrip> strips_;
  Tensor values_;
  std::vector<int32_t> slots_;
  std::vector<int32_t> output_rows_;
  std::vector<int32_t> totals_;
  std::vector<float> scales_;
  std::vector<float> bias_;
  std::vector<int32_t> positions_;
  /// [strips + 1]: the running sum of each strip's cost.
  std::vector<int64_t> costs_{0};
  int64_t most_quads_ = 0;
  bool is_in_order_ = true;
};

}  // namespace shflbw::cpu
