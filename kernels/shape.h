#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace shflbw {

using std::int32_t;
using std::int64_t;
using std::int8_t;
using std::uint16_t;
using std::uint32_t;
using std::uint64_t;
using std::uint8_t;

using Shape = std::vector<int64_t>;

int64_t element_count(const Shape& shape);

/// "[2, 3]"
std::string to_string(const Shape& shape);

/// `shape` with another innermost extent.
Shape with_last_dim(Shape shape, int64_t extent);

constexpr int64_t ceil_div(int64_t value, int64_t divisor) {
  return (value + divisor - 1) / divisor;
}

constexpr int64_t round_up(int64_t value, int64_t multiple) {
  return ceil_div(value, multiple) * multiple;
}

}  // namespace shflbw
