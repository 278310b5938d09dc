#pragma once

#include <string_view>
#include <utility>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw {

/// An independent seed for a numbered or named use of `seed`: an epoch, an example, a layer.
uint64_t derive_seed(uint64_t seed, uint64_t index);
uint64_t derive_seed(uint64_t seed, std::string_view name);

/// A counter-based generator: the n-th draw depends on the seed and n alone, on every platform.
class Random {
 public:
  explicit Random(uint64_t seed) : seed_(seed) {}

  uint64_t bits() { return derive_seed(seed_, counter_++); }
  /// In [0, bound).
  int64_t below(int64_t bound);
  /// In [low, high).
  double uniform(double low = 0, double high = 1);
  double normal();

  template <class T>
  void shuffle(std::vector<T>& items) {
    for (int64_t i = std::ssize(items); i > 1; --i) std::swap(items[i - 1], items[below(i)]);
  }

  /// Host tensors.
  Tensor uniform_tensor(Shape shape, double low, double high);
  Tensor normal_tensor(Shape shape, double deviation = 1);

 private:
  uint64_t seed_;
  uint64_t counter_ = 0;
};

/// The calling thread's generator for dropout. A trainer assigns it a seed derived from the step
/// before each forward pass, which leaves no random state for a checkpoint to hold.
Random& dropout_random();

}  // namespace shflbw
