#include <algorithm>
#include <cmath>
#include <numbers>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>

namespace shflbw {
namespace {

// The SplitMix64 finaliser.
uint64_t scramble(uint64_t x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL;
  x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL;
  return x ^ (x >> 31);
}

}  // namespace

uint64_t derive_seed(uint64_t seed, uint64_t index) {
  return scramble(scramble(seed) + (index + 1) * 0x9e3779b97f4a7c15ULL);
}

uint64_t derive_seed(uint64_t seed, std::string_view name) {
  for (const char letter : name) seed = derive_seed(seed, static_cast<uint8_t>(letter));
  return seed;
}

int64_t Random::below(int64_t bound) {
  require(bound > 0, "cannot draw a number below {}", bound);
  return static_cast<int64_t>(bits() % static_cast<uint64_t>(bound));
}

double Random::uniform(double low, double high) {
  return low + (high - low) * static_cast<double>(bits() >> 11) * 0x1p-53;
}

double Random::normal() {
  const double radius = std::sqrt(-2 * std::log(1 - uniform()));
  return radius * std::cos(2 * std::numbers::pi * uniform());
}

Tensor Random::uniform_tensor(Shape shape, double low, double high) {
  Tensor tensor = Tensor::empty(std::move(shape));
  std::generate_n(tensor.data(), tensor.size(),
                  [&] { return static_cast<float>(uniform(low, high)); });
  return tensor;
}

Tensor Random::normal_tensor(Shape shape, double deviation) {
  Tensor tensor = Tensor::empty(std::move(shape));
  std::generate_n(tensor.data(), tensor.size(),
                  [&] { return static_cast<float>(deviation * normal()); });
  return tensor;
}

Random& dropout_random() {
  thread_local Random random(0);  // NOLINT(misc-use-internal-linkage): it is a local
  return random;
}

}  // namespace shflbw
