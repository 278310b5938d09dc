#include <algorithm>
#include <array>
#include <numeric>

#include <shflbw/core/check.h>
#include <shflbw/core/sparse/mask.h>

namespace shflbw {
namespace {

constexpr std::array<std::string_view, 5> kPatternNames = {"shfl-bw", "vector", "block",
                                                           "unstructured", "2:4"};

/// Users of the library may fill a Mask themselves.
void require_well_formed(const Mask& mask) {
  require(mask.rows >= 0 && mask.vector > 0 &&
              std::ssize(mask.row_order) == mask.groups() * mask.vector &&
              std::ssize(mask.keep) == mask.groups() * mask.columns,
          "a {} x {} mask in groups of {} cannot have {} entries in row_order and {} in keep",
          mask.rows, mask.columns, mask.vector, mask.row_order.size(), mask.keep.size());
  std::vector<int32_t> sorted = mask.row_order;
  std::sort(sorted.begin(), sorted.begin() + mask.rows);
  require(sorted == natural_row_order(mask.rows, mask.vector),
          "a mask's row_order must list each of its {} rows once, then pad with -1", mask.rows);
}

}  // namespace

std::string_view to_string(Pattern pattern) {
  return kPatternNames.at(static_cast<size_t>(pattern));
}

std::optional<Pattern> pattern_named(std::string_view name) {
  const auto* found = std::ranges::find(kPatternNames, name);
  if (found == kPatternNames.end()) return std::nullopt;
  return static_cast<Pattern>(found - kPatternNames.begin());
}

Tensor as_matrix(const Tensor& weight) {
  return weight.reshape({weight.dim(0), -1});
}

int64_t Mask::group_size(int64_t group) const {
  return std::min(vector, rows - group * vector);
}

int64_t Mask::kept_count() const {
  int64_t count = 0;
  for (int64_t group = 0; group < groups(); ++group) {
    const auto first = keep.begin() + group * columns;
    count += group_size(group) * std::count(first, first + columns, 1);
  }
  return count;
}

double Mask::sparsity() const {
  const int64_t total = rows * columns;
  return total == 0 ? 0 : 1 - static_cast<double>(kept_count()) / static_cast<double>(total);
}

Tensor Mask::expand() const {
  require_well_formed(*this);
  Tensor expanded = Tensor::empty({rows, columns}, Device::kCpu, DType::kU8);
  for (int64_t position = 0; position < rows; ++position) {
    std::copy_n(keep.begin() + position / vector * columns, columns,
                expanded.data<uint8_t>() + row_order[position] * columns);
  }
  return expanded;
}

std::vector<int32_t> natural_row_order(int64_t rows, int64_t vector) {
  std::vector<int32_t> order(round_up(rows, vector), -1);
  std::iota(order.begin(), order.begin() + rows, 0);
  return order;
}

}  // namespace shflbw
