// Searches two masks for one matrix. Shuffling the rows should keep more of its magnitude.

#include <iostream>
#include <random>

#include <shflbw/prune/search.h>

int main() {
  using namespace shflbw;
  std::mt19937 random(1);
  std::normal_distribution<float> normal;
  std::vector<float> values(size_t{256} * 128);
  for (float& value : values) value = normal(random);

  const Tensor scores = magnitude_scores(Tensor::from(values, {256, 128}));
  const Mask shuffled = search_mask(scores, {.vector = 32, .sparsity = 0.75});
  const Mask plain =
      search_mask(scores, {.pattern = Pattern::kVector, .vector = 32, .sparsity = 0.75});

  std::cout << "At sparsity " << shuffled.sparsity() << ", Shfl-BW keeps "
            << kept_share(scores, shuffled) << " of the magnitude and plain vectors keep "
            << kept_share(scores, plain) << '\n';
  return kept_share(scores, shuffled) > kept_share(scores, plain) ? 0 : 1;
}
