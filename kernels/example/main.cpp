// Packs one weight in int8, and multiplies by it from two threads at once.

#include <cmath>
#include <iostream>
#include <thread>

#include <shflbw/kernels/cpu/int8/byte_weights.h>

using namespace shflbw;

int main() try {
  // A 4 x 3 weight. Rows 0 and 2 keep columns 0 and 1, and rows 1 and 3 keep column 2.
  const std::vector<int32_t> row_order = {0, 2, 1, 3};
  const std::vector<int32_t> offsets = {0, 2, 3};
  const std::vector<int32_t> column_ids = {0, 1, 2};
  const std::vector<float> values = {1, 2, 3, 4, 5, 6};
  const SparsePattern pattern{4, 3, 2, row_order, offsets, column_ids};
  const std::unique_ptr<const cpu::PackedWeight> weight =
      cpu::pack_bytes(pattern, cpu::round_weight(pattern, values).view(), {});

  const auto multiply = [&](std::vector<float> token, std::vector<float>& result) {
    const cpu::Executor this_thread;
    cpu::Workspace workspace;
    weight->multiply({.input = {token.data(), {1, 3}}, .output = {result.data(), {1, 4}}},
                     {this_thread, workspace});
  };
  std::vector<float> first(4);
  std::vector<float> second(4);
  std::thread other(multiply, std::vector<float>{1, 1, 1}, std::ref(first));
  multiply({1, 0, -1}, second);
  other.join();

  for (const std::vector<float>& result : {first, second}) {
    for (const float value : result) std::cout << std::lround(value) << ' ';
  }
  std::cout << "on " << weight->description() << '\n';
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
