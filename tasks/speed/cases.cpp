#include <algorithm>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/tasks/config/numbers.h>
#include <shflbw/tasks/speed/cases.h>

namespace shflbw {

BenchCase parse_bench_shape(const std::string& text) {
  std::vector<int64_t> extents;
  std::istringstream fields(text + ",");
  for (std::string field; std::getline(fields, field, ',');)
    extents.push_back(parse_integer(field).value_or(0));
  if (extents.size() != 3 || std::ranges::min(extents) < 1) {
    fail_input("--shape takes M,N,K, three positive whole numbers as in 2048,128,2048, not '{}'",
               text);
  }
  constexpr int64_t kMostEntries = int64_t{1} << 30;
  for (size_t i = 0; i < 3; ++i) {
    if (extents[i] > kMostEntries / extents[(i + 1) % 3]) {
      fail_input("--shape {} is too large: the weight, input and output may each have {} entries",
                 text, kMostEntries);
    }
  }
  return linear_case(extents[0], extents[1], extents[2]);
}

BenchCase case_for_weight(const std::string& name, const Shape& shape, int64_t batch_size) {
  constexpr int64_t kTokens = 128;
  constexpr int64_t kSide = 14;
  if (shape.size() != 4)
    return {name, shape[0], {batch_size * kTokens, element_count(shape) / shape[0]}, {}};
  const int64_t height = std::max(kSide, shape[2]);
  const int64_t width = std::max(kSide, shape[3]);
  return {name,
          shape[0],
          {batch_size, height, width, shape[1]},
          ConvGeometry{shape[2], shape[3], 1, (std::min(shape[2], shape[3]) - 1) / 2}};
}

}  // namespace shflbw
