#include <algorithm>
#include <functional>
#include <numeric>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/sparse_pattern.h>

namespace shflbw {

std::span<const int32_t> SparsePattern::rows_of(int64_t group) const {
  const std::span places = row_order.subspan(group * vector, vector);
  return {places.begin(), std::ranges::find(places, -1)};
}

void SparsePattern::validate() const {
  require(rows > 0 && columns > 0 && rows <= std::ssize(row_order) && columns <= INT32_MAX,
          "cannot pack a {} x {} weight", rows, columns);
  require(vector > 0 && std::ssize(row_order) % vector == 0 &&
              std::ssize(row_order) / vector == groups(),
          "{} places do not make {} groups of {} rows", row_order.size(), groups(), vector);
  require(offsets.front() == 0 && offsets.back() == std::ssize(column_ids) &&
              std::ranges::is_sorted(offsets),
          "the groups' offsets must rise from 0 to {}", column_ids.size());
  std::vector<bool> is_listed(rows);
  for (int64_t group = 0; group < groups(); ++group) {
    require(!rows_of(group).empty(), "group {} has no rows", group);
    for (const int32_t row : rows_of(group)) {
      require(row >= 0 && row < rows && !is_listed[row], "row {} is repeated, or not one of {}",
              row, rows);
      is_listed[row] = true;
    }
    const std::span own = columns_of(group);
    require(own.empty() || (own.front() >= 0 && own.back() < columns &&
                            std::ranges::adjacent_find(own, std::greater_equal()) == own.end()),
            "the columns of group {} must ascend, and be below {}", group, columns);
  }
  require(std::count(is_listed.begin(), is_listed.end(), true) == rows &&
              std::ranges::count(row_order, -1) == std::ssize(row_order) - rows,
          "the groups must list each of {} rows once, before any padding", rows);
}

DensePattern::DensePattern(int64_t rows, int64_t columns)
    : rows_(rows), offsets_{0, static_cast<int32_t>(columns)}, columns_(columns) {
  std::iota(rows_.begin(), rows_.end(), 0);
  std::iota(columns_.begin(), columns_.end(), 0);
}

}  // namespace shflbw
