#pragma once

#include <vector>

#include <shflbw/kernels/cpu/int8/byte_simd.h>
#include <shflbw/kernels/cpu/packed_weight.h>

namespace shflbw::cpu {

/// A weight in bytes, in the order that the int8 kernels read it: each group is cut into strips,
/// and a strip lies step after step. A dense weight is one group that keeps every column.
class ByteMatrix {
 public:
  /// `slot_of` is [K]: the row of the staged input that holds each column that some group keeps.
  /// `depth` is the path's.
  ByteMatrix(const SparsePattern& pattern, const ByteValues& values, const PackOptions& options,
             std::span<const int32_t> slot_of, int depth);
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
  /// Of any group, with its padding.
  int64_t most_columns() const { return most_columns_; }

  /// For each position: the row's scale, its bias and the sum of its bytes.
  const std::vector<float>& scales() const { return scales_; }
  const std::vector<float>& bias() const { return bias_; }
  const std::vector<int32_t>& totals() const { return totals_; }
  /// For each position, with 0 for padding.
  const std::vector<int32_t>& output_rows() const { return output_rows_; }
  /// Each original row's position; null if that is its own index.
  const int32_t* positions() const { return is_in_order_ ? nullptr : positions_.data(); }

  /// The work of all strips on one vector of tokens, in dot products.
  int64_t cost() const { return costs_.back(); }
  /// The strip at whose start the work so far is nearest to `cost`.
  int64_t strip_at(int64_t cost) const;

 private:
  void reserve(const SparsePattern& pattern, Allocator allocator);
  void add_strip(const SparsePattern& pattern, const ByteValues& values, int64_t group,
                 Span members, KeptColumns columns, int8_t* packed);

  int depth_;
  std::vector<ByteStrip> strips_;
  Memory values_;
  std::vector<int32_t> slots_;
  std::vector<int32_t> output_rows_;
  std::vector<int32_t> totals_;
  std::vector<float> scales_;
  std::vector<float> bias_;
  std::vector<int32_t> positions_;
  /// [strips + 1]: the running sum of each strip's cost.
  std::vector<int64_t> costs_{0};
  int64_t most_columns_ = 0;
  bool is_in_order_ = true;
};

}  // namespace shflbw::cpu
