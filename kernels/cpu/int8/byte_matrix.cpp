#include <algorithm>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/byte_matrix.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>

namespace shflbw::cpu {

ByteMatrix::ByteMatrix(const SparsePattern& pattern, const ByteValues& values,
                       const PackOptions& options, std::span<const int32_t> slot_of, int depth)
    : depth_(depth), positions_(pattern.rows) {
  require(fits_int8(values.scales, pattern.columns) && has_safe_pairs(pattern, values),
          "an int8 kernel cannot hold this weight: it is too wide, a scale is not finite, or two "
          "neighbouring bytes add up to more than 128");
  reserve(pattern, options.allocator);
  auto* packed = static_cast<int8_t*>(values_.get());
  for (int64_t group = 0; group < pattern.groups(); ++group) {
    const std::span kept = pattern.columns_of(group);
    const KeptColumns columns{slots_.data() + slots_.size(),
                              static_cast<int>(ceil_div(std::ssize(kept), depth))};
    for (const int32_t column : kept) slots_.push_back(slot_of[column]);
    while (slots_.size() % depth != 0) slots_.push_back(slots_.back());
    most_columns_ = std::max(most_columns_, int64_t{columns.steps} * depth);
    const int64_t count = std::ssize(pattern.rows_of(group));
    for (int64_t first = 0; first < count; first += kMostStripRows) {
      add_strip(pattern, values, group, {first, std::min(count, first + kMostStripRows)}, columns,
                packed);
      packed += int64_t{strips_.back().padded_rows} * columns.steps * depth;
    }
  }
  bias_.resize(scales_.size());
  for (int64_t row = 0; row < rows(); ++row) {
    if (!options.bias.empty()) bias_[positions_[row]] = options.bias[row];
    is_in_order_ = is_in_order_ && positions_[row] == row;
  }
}

/// Nothing may move once a strip points to it.
void ByteMatrix::reserve(const SparsePattern& pattern, Allocator allocator) {
  int64_t slots = 0;
  int64_t positions = 0;
  // The token tile's last vector may pass the end.
  int64_t bytes = int64_t{kMostLanes} * depth_;
  for (int64_t group = 0; group < pattern.groups(); ++group) {
    const int64_t columns = round_up(std::ssize(pattern.columns_of(group)), depth_);
    const int64_t count = std::ssize(pattern.rows_of(group));
    slots += columns;
    positions += round_up(count, kMostLanes);
    bytes += round_up(count, kMostByteTileRows) * columns;
  }
  slots_.reserve(slots);
  output_rows_.reserve(positions);
  totals_.reserve(positions);
  values_ = allocator(bytes);
  std::fill_n(static_cast<int8_t*>(values_.get()), bytes, 0);
}

void ByteMatrix::add_strip(const SparsePattern& pattern, const ByteValues& values, int64_t group,
                           Span members, KeptColumns columns, int8_t* packed) {
  // Finishing a row takes about as long as this many of its steps.
  constexpr int64_t kFinishSteps = 6;
  const int64_t first_position = std::ssize(totals_);
  const int64_t padded_rows = round_up(members.size(), kMostByteTileRows);
  for (int64_t i = 0; i < members.size(); ++i) {
    const int64_t stored_position = group * pattern.vector + members.begin + i;
    const RowPlaces places(pattern, group, members.begin + i, values.is_by_row);
    int32_t total = 0;
    int8_t* step = packed + i * depth_;
    for (int64_t first = 0; first < places.count(); first += depth_, step += padded_rows * depth_) {
      for (int64_t j = 0; j < std::min<int64_t>(depth_, places.count() - first); ++j) {
        step[j] = values.bytes[places[first + j]];
        total += step[j];
      }
    }
    scales_.push_back(values.scales[stored_position]);
    totals_.push_back(total);
    output_rows_.push_back(pattern.row_order[stored_position]);
    positions_[output_rows_.back()] = static_cast<int32_t>(first_position + i);
  }
  const int64_t end = first_position + round_up(members.size(), kMostLanes);
  output_rows_.resize(end);
  totals_.resize(end);
  scales_.resize(end);
  strips_.push_back({packed, columns, static_cast<int>(members.size()),
                     static_cast<int>(padded_rows), first_position, &output_rows_[first_position],
                     &totals_[first_position]});
  costs_.push_back(costs_.back() + padded_rows * (columns.steps + kFinishSteps));
}

int64_t ByteMatrix::strip_at(int64_t cost) const {
  const auto after = std::ranges::lower_bound(costs_, cost);
  const bool is_past = after != costs_.begin() && *after - cost > cost - after[-1];
  return after - costs_.begin() - (is_past ? 1 : 0);
}

}  // namespace shflbw::cpu
