// Prunes a matrix W, packs it, and checks the sparse kernel's y = x W^T against plain loops.

#include <cmath>
#include <iostream>
#include <numeric>
#include <random>

#include <shflbw/layers/weight.h>
#include <shflbw/prune/search.h>

int main() {
  using namespace shflbw;
  constexpr int64_t kOutputs = 100;
  constexpr int64_t kInputs = 70;
  constexpr int64_t kBatch = 9;
  std::mt19937 random(1);
  const auto random_matrix = [&](int64_t rows) {
    std::vector<float> values(rows * kInputs);
    for (float& value : values) value = std::normal_distribution<float>()(random);
    return Tensor::from(values, {rows, kInputs});
  };

  Weight w({kOutputs, kInputs}, Init::constant(0));
  w.value().copy_from(random_matrix(kOutputs));
  w.set_mask(search_mask(magnitude_scores(w.value()), {.vector = 32, .sparsity = 0.75}));
  w.pack(Kernels::kSparse, /*bias=*/{});
  const Tensor x = random_matrix(kBatch);
  const Tensor y = w.apply_packed(x, {});

  float error = 0;
  for (int64_t i = 0; i < y.size(); ++i) {
    const float* input = x.data() + i / kOutputs * kInputs;
    const float* row = w.value().data() + i % kOutputs * kInputs;
    error += std::abs(y.data()[i] - std::inner_product(input, input + kInputs, row, 0.0F));
  }
  std::cout << "The kernel '" << w.kernel_description() << "' is off by " << error << " in all\n";
  return error < 0.01F ? 0 : 1;
}
