#include <algorithm>
#include <cstring>
#include <numeric>

#include <shflbw/core/check.h>
#include <shflbw/core/sparse/byte_weights.h>
#include <shflbw/core/sparse/int8/byte_matrix.h>

namespace shflbw::cpu {
namespace {

/// Finishing a row takes about as long as this many of its quads.
constexpr int64_t kFinishQuads = 6;

void require_fit(std::span<const float> weights, int64_t columns) {
  require(fits_int8(weights, columns), "an int8 kernel cannot hold this weight");
}

}  // namespace

ByteMatrix::ByteMatrix(const SparseMatrix& weight, const Tensor& bias,
                       const std::vector<int32_t>& slot_of)
    : positions_(weight.rows) {
  require_fit(weight.values, weight.columns);
  std::vector<Group> groups;
  for (int64_t index = 0; index < weight.groups(); ++index) {
    const int64_t first_row = index * weight.vector;
    const int64_t first = weight.offsets[index];
    groups.push_back(
        {std::span(weight.row_order)
             .subspan(first_row, std::min(weight.vector, weight.rows - first_row)),
         std::span(weight.column_ids).subspan(first, weight.offsets[index + 1] - first),
         weight.values.data() + first * weight.vector, 1, weight.vector});
  }
  pack(groups, bias, slot_of);
}

ByteMatrix::ByteMatrix(const Tensor& weight, const Tensor& bias,
                       const std::vector<int32_t>& slot_of)
    : positions_(weight.dim(0)) {
  const int64_t columns = std::ssize(slot_of);
  require_fit({weight.data(), static_cast<size_t>(weight.size())}, columns);
  pack({{natural_row_order(rows(), 1), natural_row_order(columns, 1), weight.data(), columns, 1}},
       bias, slot_of);
}

/// Nothing may move once a strip points to it.
void ByteMatrix::reserve(const std::vector<Group>& groups) {
  int64_t slots = 0;
  int64_t positions = 0;
  int64_t bytes = 0;
  for (const Group& group : groups) {
    const int64_t columns = round_up(std::ssize(group.columns), kQuad);
    slots += columns;
    positions += round_up(std::ssize(group.rows), kMostLanes);
    bytes += round_up(std::ssize(group.rows), kMostByteTileRows) * columns;
  }
  slots_.reserve(slots);
  output_rows_.reserve(positions);
  totals_.reserve(positions);
  // The token tile's last vector may pass the end.
  values_ = Tensor::zeros({bytes + kMostPanelBytes}, Device::kCpu, DType::kI8);
}

void ByteMatrix::pack(const std::vector<Group>& groups, const Tensor& bias,
                      const std::vector<int32_t>& slot_of) {
  reserve(groups);
  auto* values = values_.data<int8_t>();
  for (const Group& group : groups) {
    const KeptColumns columns{slots_.data() + slots_.size(),
                              static_cast<int>(ceil_div(std::ssize(group.columns), kQuad))};
    for (const int32_t column : group.columns) slots_.push_back(slot_of[column]);
    while (slots_.size() % kQuad != 0) slots_.push_back(slots_.back());
    most_quads_ = std::max<int64_t>(most_quads_, columns.quads);
    const int64_t count = std::ssize(group.rows);
    for (int64_t first = 0; first < count; first += kMostStripRows) {
      add_strip(group, {first, std::min(count, first + kMostStripRows)}, columns, values);
      values += int64_t{strips_.back().padded_rows} * columns.quads * kQuad;
    }
  }
  bias_.resize(scales_.size());
  for (int64_t row = 0; row < rows(); ++row) {
    if (bias.defined()) bias_[positions_[row]] = bias.data()[row];
    is_in_order_ = is_in_order_ && positions_[row] == row;
  }
}

void ByteMatrix::add_strip(const Group& group, Span rows, KeptColumns columns, int8_t* values) {
  const int64_t first_position = std::ssize(totals_);
  const int64_t padded_rows = round_up(rows.size(), kMostByteTileRows);
  std::vector<float> weights(group.columns.size());
  std::vector<int8_t> bytes(int64_t{columns.quads} * kQuad);
  for (int64_t i = 0; i < rows.size(); ++i) {
    const int64_t member = rows.begin + i;
    for (int64_t j = 0; j < std::ssize(weights); ++j)
      weights[j] = group.values[member * group.row_step + j * group.column_step];
    scales_.push_back(round_to_bytes(weights, bytes.data()));
    totals_.push_back(std::accumulate(bytes.begin(), bytes.end(), 0));
    for (int64_t quad = 0; quad < columns.quads; ++quad)
      std::memcpy(values + (quad * padded_rows + i) * kQuad, &bytes[quad * kQuad], kQuad);
    output_rows_.push_back(group.rows[member]);
    positions_[group.rows[member]] = static_cast<int32_t>(first_position + i);
  }
  const int64_t end = first_position + round_up(rows.size(), kMostLanes);
  output_rows_.resize(end);
  totals_.resize(end);
  scales_.resize(end);
  strips_.push_back({values, columns, static_cast<int>(rows.size()), static_cast<int>(padded_rows),
                     first_position, &output_rows_[first_position], &totals_[first_position]});
  costs_.push_back(costs_.back() + padded_rows * (columns.quads + kFinishQuads));
}

int64_t ByteMatrix::strip_at(int64_t cost) const {
  const auto after = std::ranges::lower_bound(costs_, cost);
  const bool is_past = after != costs_.begin() && *after - cost > cost - after[-1];
  return after - costs_.begin() - (is_past ? 1 : 0);
}

}  // namespace shflbw::cpu
