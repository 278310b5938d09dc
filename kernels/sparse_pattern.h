#pragma once

#include <span>

#include <shflbw/kernels/shape.h>

namespace shflbw {

/// Which entries an M x K weight keeps. Its rows form G groups of at most V, and a group keeps the
/// same columns in all its rows. Each such V x 1 piece is a vector, and the values that go with a
/// pattern are [vectors][V]. It only refers to its arrays.
struct SparsePattern {
  int64_t rows = 0;
  int64_t columns = 0;
  int64_t vector = 1;
  /// [G * V]: the row at each place of a group. -1 pads the end of a short one.
  std::span<const int32_t> row_order;
  /// [G + 1]: where each group's vectors start.
  std::span<const int32_t> offsets;
  /// [vectors]: each one's column, ascending within a group.
  std::span<const int32_t> column_ids;

  int64_t groups() const { return std::ssize(offsets) - 1; }
  int64_t value_count() const { return std::ssize(column_ids) * vector; }
  /// Without the padding.
  std::span<const int32_t> rows_of(int64_t group) const;
  std::span<const int32_t> columns_of(int64_t group) const {
    return column_ids.subspan(offsets[group], offsets[group + 1] - offsets[group]);
  }

  /// Throws std::invalid_argument unless all of the above holds, and each row is in one group.
  void validate() const;
};

/// The arrays of a pattern that keeps everything, as one group.
class DensePattern {
 public:
  DensePattern(int64_t rows, int64_t columns);

  SparsePattern view() const {
    return {std::ssize(rows_), std::ssize(columns_), std::ssize(rows_), rows_, offsets_, columns_};
  }

 private:
  std::vector<int32_t> rows_;
  std::vector<int32_t> offsets_;
  std::vector<int32_t> columns_;
};

}  // namespace shflbw
