#pragma once

#include <vector>

#include <shflbw/kernels/cpu/packed_weight.h>
#include <shflbw/kernels/cpu/window_plan.h>

namespace shflbw::cpu {

/// A sparse weight in the order that the kernels read it. Groups are cut into strips of at most two
/// SIMD vectors of rows, columns into blocks, and the values lie block by block, strip by strip.
/// Each of the two vectors has a plane of its own, because a core reads two long streams from DRAM
/// a quarter faster than one. README.md in this folder has the picture.
class StripMatrix {
 public:
  StripMatrix(const SparsePattern& pattern, std::span<const float> values, DType storage,
              const PackOptions& options, const Simd& simd);
  /// The slices point into its arrays.
  StripMatrix(const StripMatrix&) = delete;
  StripMatrix& operator=(const StripMatrix&) = delete;

  const ProductShape& shape() const { return shape_; }
  /// A pointwise weight has a slot for every channel; a window stages only what some group keeps.
  const std::vector<ColumnBlock>& blocks() const { return blocks_; }
  /// Of all blocks.
  int64_t slots() const { return blocks_.back().first_slot + blocks_.back().slots(); }
  int strip_rows() const { return strip_rows_; }
  int64_t strips() const { return strip_count_; }
  /// Of a strip, in one plane.
  int plane_rows() const { return plane_rows_; }
  int planes() const { return strip_rows_ / plane_rows_; }
  int64_t plane_bytes() const { return plane_size_ * value_bytes_; }

  DType storage() const { return storage_; }
  /// [planes][columns * plane_rows, and some zeros]. All else here is structure, which follows from
  /// the mask alone, so training may change these in place.
  const Memory& values() const { return values_; }
  int64_t value_count() const { return planes() * plane_size_; }
  /// [M], or empty for zeros.
  void set_bias(std::span<const float> bias);
  /// Clears some strips in an array that is laid out like the values.
  void zero_strips(Span strips, float* like_values) const;
  /// The weight's column in each slot of a block.
  std::vector<int32_t> columns_of_slots(int64_t block) const;

  std::span<const Slice> slices(int64_t block, Span strips) const {
    return std::span(slices_).subspan(block * strip_count_ + strips.begin, strips.size());
  }
  /// Each original row's place among the rows of all strips.
  const int32_t* positions() const { return positions_.data(); }
  /// Whether every row is in its own place.
  bool is_in_order() const { return is_in_order_; }

  /// Kept columns, summed over strips.
  int64_t columns_in(int64_t block, Span strips) const;
  int64_t columns() const { return starts_.back(); }
  int64_t bytes_per_column() const { return strip_rows_ * value_bytes_; }
  int64_t bytes_in(int64_t block, Span strips) const {
    return columns_in(block, strips) * bytes_per_column();
  }

  /// The work of some strips, in columns.
  int64_t cost_of(Span strips) const { return costs_[strips.end] - costs_[strips.begin]; }
  /// One of `parts` spans of strips that take about equally long.
  Span balanced_part(int64_t index, int64_t parts) const;

 private:
  /// A kept column's place in the staged input, and the index of its vector in the pattern.
  struct Entry {
    int32_t block;
    int32_t slot;
    int64_t vector;
  };

  /// Which of a group's rows a strip has, apart from padding.
  struct StripRows {
    int64_t group;
    int64_t first;
    int count;
  };

  std::vector<Entry> assign_slots(const SparsePattern& weight);
  void order_rows(const SparsePattern& weight);
  void order_values(const SparsePattern& weight, std::span<const float> values,
                    Allocator allocator);
  void list_slices();

  ProductShape shape_;
  int panel_width_;
  int strip_rows_;
  int plane_rows_;
  DType storage_;
  int64_t value_bytes_;
  int64_t strip_count_ = 0;
  bool is_in_order_ = true;
  std::vector<ColumnBlock> blocks_;
  std::vector<StripRows> strips_;
  std::vector<int32_t> row_offsets_;
  std::vector<int32_t> positions_;
  std::vector<float> bias_;
  /// [blocks * strips + 1]: where each slice starts in a plane, in columns.
  std::vector<int64_t> starts_;
  /// The strips of a group share these two.
  std::vector<uint16_t> slots_;
  std::vector<uint32_t> panel_offsets_;
  Memory values_;
  int64_t plane_size_ = 0;
  std::vector<Slice> slices_;
  /// [strips + 1]: the running sum of each strip's cost.
  std::vector<int64_t> costs_;
};

}  // namespace shflbw::cpu
