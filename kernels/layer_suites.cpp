#include <algorithm>
#include <array>

#include <shflbw/kernels/layer_suites.h>

namespace shflbw {
namespace {

/// M, N and K.
using GemmExtents = std::array<int64_t, 3>;

/// Shapes that the cap makes equal are kept once.
std::vector<BenchCase> capped_cases(const std::vector<GemmExtents>& shapes, int64_t most_tokens) {
  std::vector<BenchCase> cases;
  for (const auto& [m, n, k] : shapes) {
    BenchCase capped = linear_case(m, std::min(n, most_tokens), k);
    if (std::ranges::count(cases, capped.name, &BenchCase::name) == 0)
      cases.push_back(std::move(capped));
  }
  return cases;
}

}  // namespace

BenchCase linear_case(int64_t m, int64_t n, int64_t k) {
  return {std::to_string(m) + "," + std::to_string(n) + "," + std::to_string(k), m, {n, k}};
}

std::vector<BenchCase> transformer_suite(int64_t most_tokens) {
  std::vector<GemmExtents> shapes;
  for (const int64_t n : {960, 1056}) {
    shapes.insert(shapes.end(), {{1024, n, 1024}, {4096, n, 1024}, {1024, n, 4096}});
  }
  shapes.push_back({33712, 1056, 1024});
  return capped_cases(shapes, most_tokens);
}

std::vector<BenchCase> gnmt_suite(int64_t most_tokens) {
  std::vector<GemmExtents> shapes;
  for (const int64_t batch : {128, 64}) {
    const int64_t sequence = 50 * batch;
    const int64_t beams = 5 * batch;
    shapes.insert(shapes.end(), {{4096, sequence, 1024},
                                 {4096, sequence, 2048},
                                 {4096, batch, 1024},
                                 {4096, beams, 1024},
                                 {4096, beams, 2048},
                                 {1024, beams, 1024},
                                 {1024, 50 * beams, 1024},
                                 {32320, beams, 1024}});
  }
  return capped_cases(shapes, most_tokens);
}

std::vector<BenchCase> resnet50_suite(int64_t batch_size) {
  std::vector<BenchCase> cases;
  const auto add = [&](int64_t side, int64_t from, int64_t to, int64_t size, int64_t stride) {
    const auto square = [](int64_t length) {
      return std::to_string(length) + "x" + std::to_string(length);
    };
    cases.push_back({square(side) + " " + std::to_string(from) + ">" + std::to_string(to) + " " +
                         square(size) + (stride == 2 ? " s2" : ""),
                     to,
                     {batch_size, side * stride, side * stride, from},
                     ConvGeometry{size, size, stride, size / 2}});
  };
  add(56, 64, 64, 1, 1);
  for (int64_t side = 56, width = 64; side >= 7; side /= 2, width *= 2) {
    add(side, 4 * width, width, 1, 1);
    add(side, width, width, 3, 1);
    add(side, width, 4 * width, 1, 1);
    if (side < 56) {
      add(side, width, width, 3, 2);
      add(side, 2 * width, 4 * width, 1, 2);
    }
    if (side > 7) add(side, 4 * width, 2 * width, 1, 1);
  }
  return cases;
}

}  // namespace shflbw
