#include <algorithm>
#include <numeric>
#include <tuple>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/f32/strip_matrix.h>

namespace shflbw::cpu {
namespace {

/// The widest strip that pads a group no more than the narrowest does.
int choose_strip_rows(int64_t vector, int lanes) {
  constexpr int kNarrowest = 8;
  int rows = 2 * lanes;
  while (round_up(vector, kNarrowest) % rows != 0) rows /= 2;
  return rows;
}

/// The columns that need a slot, ascending.
std::vector<int32_t> staged_columns(const SparsePattern& weight, bool pointwise) {
  std::vector<uint8_t> is_staged(weight.columns, pointwise ? 1 : 0);
  for (const int32_t column : weight.column_ids) is_staged[column] = 1;
  std::vector<int32_t> columns;
  for (int32_t column = 0; column < weight.columns; ++column) {
    if (is_staged[column] != 0) columns.push_back(column);
  }
  return columns;
}

}  // namespace

StripMatrix::StripMatrix(const SparsePattern& pattern, std::span<const float> values, DType storage,
                         const PackOptions& options, const Simd& simd)
    : shape_(pattern.rows, pattern.columns, options.convolution),
      panel_width_(simd.panel_width()),
      strip_rows_(choose_strip_rows(pattern.vector, simd.lanes)),
      plane_rows_(std::min(strip_rows_, simd.lanes)),
      storage_(storage),
      value_bytes_(size_of(storage)) {
  pattern.validate();
  require(std::ssize(values) == pattern.value_count(), "{} values do not fit a pattern of {}",
          values.size(), pattern.value_count());
  require(storage == DType::kF32 || storage == DType::kF16,
          "kernels keep weights as f32, f16 or int8, not {}", to_string(storage));
  order_rows(pattern);
  set_bias(options.bias);
  order_values(pattern, values, options.allocator);
  list_slices();
}

void StripMatrix::order_rows(const SparsePattern& weight) {
  positions_.resize(weight.rows);
  for (int64_t group = 0; group < weight.groups(); ++group) {
    const std::span rows = weight.rows_of(group);
    for (int64_t first = 0; first < std::ssize(rows); first += strip_rows_) {
      const auto real = static_cast<int>(std::min<int64_t>(strip_rows_, std::ssize(rows) - first));
      strips_.push_back({group, first, real});
      for (int lane = 0; lane < strip_rows_; ++lane) {
        const int32_t row = rows[first + std::min(lane, real - 1)];
        if (lane < real) positions_[row] = static_cast<int32_t>(row_offsets_.size());
        row_offsets_.push_back(static_cast<int32_t>(int64_t{row} * panel_width_));
      }
    }
  }
  strip_count_ = std::ssize(strips_);
  for (int64_t row = 0; row < weight.rows; ++row) is_in_order_ &= positions_[row] == row;
}

void StripMatrix::set_bias(std::span<const float> bias) {
  shape_.require_for_each_row(std::ssize(bias), "a bias");
  bias_.resize(row_offsets_.size());
  for (int64_t row = 0; row < shape_.rows; ++row)
    bias_[positions_[row]] = bias.empty() ? 0 : bias[row];
}

/// Fills blocks_ and returns the entries of all groups, each group's ordered by block and slot.
std::vector<StripMatrix::Entry> StripMatrix::assign_slots(const SparsePattern& weight) {
  std::vector<int32_t> columns = staged_columns(weight, shape_.is_pointwise());
  const int64_t total = std::ssize(columns);
  const int64_t taps = shape_.taps();
  blocks_.resize(std::max<int64_t>(1, ceil_div(total, kBlockColumns)));
  const int64_t block_size = round_up(ceil_div(total, std::ssize(blocks_)), kMostLanes);

  std::vector<Entry> by_column(weight.columns);
  for (int32_t index = 0; index < std::ssize(blocks_); ++index) {
    const auto begin = columns.begin() + std::min(total, index * block_size);
    const auto end = columns.begin() + std::min(total, (index + 1) * block_size);
    std::stable_sort(begin, end, [&](int32_t a, int32_t b) { return a % taps < b % taps; });
    ColumnBlock& block = blocks_[index];
    block.first_slot = index * block_size;
    block.tap_starts.resize(taps + 1);
    for (auto column = begin; column != end; ++column) {
      by_column[*column] = {index, static_cast<int32_t>(block.slots())};
      block.channel_offsets.push_back(static_cast<int32_t>(*column / taps * panel_width_));
      ++block.tap_starts[*column % taps + 1];
    }
    std::partial_sum(block.tap_starts.begin(), block.tap_starts.end(), block.tap_starts.begin());
  }

  std::vector<Entry> entries;
  entries.reserve(weight.column_ids.size());
  for (const int32_t column : weight.column_ids) {
    entries.push_back({by_column[column].block, by_column[column].slot, std::ssize(entries)});
  }
  for (int64_t group = 0; group < weight.groups(); ++group) {
    std::sort(entries.begin() + weight.offsets[group], entries.begin() + weight.offsets[group + 1],
              [](const Entry& a, const Entry& b) {
                return std::tie(a.block, a.slot) < std::tie(b.block, b.slot);
              });
  }
  return entries;
}

void StripMatrix::order_values(const SparsePattern& weight, std::span<const float> values,
                               Allocator allocator) {
  const std::vector<Entry> entries = assign_slots(weight);
  // Starting and finishing a strip's sums takes about as long as this many columns.
  constexpr int64_t kStripCost = 4;
  std::vector<int64_t> next(strips());
  costs_ = {0};
  for (int64_t strip = 0; strip < strips(); ++strip) {
    const int64_t group = strips_[strip].group;
    next[strip] = weight.offsets[group];
    costs_.push_back(costs_.back() + kStripCost + weight.offsets[group + 1] - next[strip]);
  }

  // Widening reads whole vectors, which may end past the last value.
  plane_size_ =
      round_up((costs_.back() - kStripCost * strips()) * plane_rows_, kMostLanes) + kMostLanes;
  values_ = allocator(value_count() * size_of(DType::kF32));
  auto* const ordered = static_cast<float*>(values_.get());
  std::fill_n(ordered, value_count(), 0.F);
  float* target = ordered;
  starts_ = {0};
  for (int64_t block = 0; block < std::ssize(blocks_); ++block) {
    for (int64_t strip = 0; strip < strips(); ++strip) {
      const auto [group, first_lane, lanes] = strips_[strip];
      const int64_t end = weight.offsets[group + 1];
      for (int64_t& at = next[strip]; at < end && entries[at].block == block; ++at) {
        const float* source = &values[entries[at].vector * weight.vector + first_lane];
        for (int64_t lane = 0; lane < lanes; lane += plane_rows_) {
          std::copy_n(source + lane, std::min<int64_t>(plane_rows_, lanes - lane),
                      target + lane / plane_rows_ * plane_size_);
        }
        target += plane_rows_;
        if (first_lane > 0) continue;
        slots_.push_back(static_cast<uint16_t>(entries[at].slot));
        panel_offsets_.push_back(
            static_cast<uint32_t>(sizeof(float) * panel_width_ * entries[at].slot));
      }
      starts_.push_back((target - ordered) / plane_rows_);
    }
  }
  if (storage_ == DType::kF32) return;
  const Memory narrow = allocator(value_count() * value_bytes_);
  convert_floats(ordered, DType::kF32, narrow.get(), storage_, value_count());
  values_ = narrow;
}

void StripMatrix::list_slices() {
  int64_t slots_end = 0;
  for (int64_t index = 0; index + 1 < std::ssize(starts_); ++index) {
    const int64_t start = starts_[index];
    const int64_t strip = index % strip_count_;
    const int64_t count = starts_[index + 1] - start;
    if (strips_[strip].first == 0) slots_end += count;
    slices_.push_back({static_cast<int>(count), strip_rows_, strips_[strip].count,
                       strip == 0 ? 0 : slices_.back().first_row + slices_.back().rows,
                       &row_offsets_[strip * strip_rows_], slots_.data() + slots_end - count,
                       panel_offsets_.data() + slots_end - count,
                       static_cast<const char*>(values_.get()) + start * plane_rows_ * value_bytes_,
                       plane_size_, storage_,
                       index == strip ? &bias_[strip * strip_rows_] : nullptr});
  }
}

int64_t StripMatrix::columns_in(int64_t block, Span strips) const {
  const int64_t first = block * strip_count_;
  return starts_[first + strips.end] - starts_[first + strips.begin];
}

void StripMatrix::zero_strips(Span strips, float* like_values) const {
  for (float* plane = like_values; plane < like_values + value_count(); plane += plane_size_) {
    for (int64_t first = 0; first + 1 < std::ssize(starts_); first += strip_count_) {
      std::fill(plane + starts_[first + strips.begin] * plane_rows_,
                plane + starts_[first + strips.end] * plane_rows_, 0.F);
    }
    const bool has_last = strips.size() > 0 && strips.end == strip_count_;
    if (has_last) std::fill(plane + columns() * plane_rows_, plane + plane_size_, 0.F);
  }
}

std::vector<int32_t> StripMatrix::columns_of_slots(int64_t block) const {
  const auto& [first_slot, channel_offsets, tap_starts] = blocks_[block];
  const auto taps = static_cast<int32_t>(shape_.taps());
  std::vector<int32_t> columns;
  for (int32_t tap = 0; tap < taps; ++tap) {
    for (int32_t slot = tap_starts[tap]; slot < tap_starts[tap + 1]; ++slot)
      columns.push_back(channel_offsets[slot] / panel_width_ * taps + tap);
  }
  return columns;
}

Span StripMatrix::balanced_part(int64_t index, int64_t parts) const {
  const auto boundary = [&](int64_t part) {
    const int64_t cost = costs_.back() * part / parts;
    const auto above = std::ranges::lower_bound(costs_, cost);
    const bool is_below_nearer = above != costs_.begin() && cost - above[-1] < *above - cost;
    return above - costs_.begin() - (is_below_nearer ? 1 : 0);
  };
  return {boundary(index), boundary(index + 1)};
}

}  // namespace shflbw::cpu
