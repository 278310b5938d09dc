// How much of |W| each search keeps, and how long it takes. prune/README.md has the results.

#include <array>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <ctime>
#include <exception>
#include <string>
#include <vector>

#include <fmt/core.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/random.h>
#include <shflbw/prune/search.h>

namespace shflbw {
namespace {

constexpr const char* kUsage =
    R"(usage: search_bench synthetic [V]      Gaussian and low-rank 512 x 512 weights
       search_bench file WEIGHTS [V]   the layers of a file that have more than V rows
       search_bench time M K [V]       one Gaussian M x K weight
The sparsity is 0.8, and V is 32 unless given.
)";
constexpr double kSparsity = 0.8;

struct Contender {
  const char* name;
  Pattern pattern;
  Search search = Search::kRefined;
};

constexpr std::array<Contender, 5> kContenders = {{{"block", Pattern::kBlock},
                                                   {"vector", Pattern::kVector},
                                                   {"kmeans", Pattern::kShflBw, Search::kKMeans},
                                                   {"refined", Pattern::kShflBw},
                                                   {"unstructured", Pattern::kUnstructured}}};

/// Prints each contender's mean kept share over the weights, and its total time.
void compare(const std::string& title, const std::vector<Tensor>& weights, int64_t vector) {
  fmt::print("{} ({} weights, V = {})\n", title, weights.size(), vector);
  for (const auto& [name, pattern, search] : kContenders) {
    double share = 0;
    std::chrono::duration<double> wall{};
    std::clock_t cpu = 0;
    for (const Tensor& weight : weights) {
      const Tensor scores = magnitude_scores(weight);
      const auto wall_start = std::chrono::steady_clock::now();
      const std::clock_t cpu_start = std::clock();
      const Mask mask = search_mask(scores, {pattern, vector, kSparsity, search});
      cpu += std::clock() - cpu_start;
      wall += std::chrono::steady_clock::now() - wall_start;
      share += kept_share(scores, mask) / static_cast<double>(weights.size());
    }
    fmt::print("  {:<13} keeps {:.4f} in {:.2f} s ({:.2f} CPU s)\n", name, share, wall.count(),
               static_cast<double>(cpu) / CLOCKS_PER_SEC);
  }
}

/// A product of Gaussian factors, plus Gaussian noise of a quarter of its variance.
Tensor low_rank_weight(int64_t side, int64_t rank, Random& random) {
  const Tensor left = random.normal_tensor({side, rank}, 2);
  const Tensor right = random.normal_tensor({rank, side});
  Tensor weight = random.normal_tensor({side, side}, std::sqrt(rank));
  backend(Device::kCpu)
      .gemm({.m = side,
             .n = side,
             .k = rank,
             .a = {left.data(), rank},
             .b = {right.data(), side},
             .c = {weight.data(), side},
             .accumulate = true});
  return weight;
}

void compare_synthetic(int64_t vector) {
  Random random(1);
  std::vector<Tensor> gaussian;
  std::vector<Tensor> low_rank;
  for (int sample = 0; sample < 3; ++sample) {
    gaussian.push_back(random.normal_tensor({512, 512}));
    low_rank.push_back(low_rank_weight(512, 16, random));
  }
  compare("Gaussian", gaussian, vector);
  compare("rank 16 plus noise", low_rank, vector);
}

void compare_file(const std::string& path, int64_t vector) {
  std::vector<Tensor> weights;
  for (const auto& [name, tensor] : read_weight_file(path).tensors) {
    const bool is_layer = tensor.rank() == 2 || tensor.rank() == 4;
    if (is_layer && is_floating(tensor.dtype()) && tensor.dim(0) > vector)
      weights.push_back(tensor);
  }
  compare(path, weights, vector);
}

int run(const std::vector<std::string>& args) {
  const auto vector_at = [&](size_t i) { return i < args.size() ? std::stoll(args[i]) : 32; };
  if (!args.empty() && args[0] == "synthetic") {
    compare_synthetic(vector_at(1));
  } else if (args.size() >= 2 && args[0] == "file") {
    compare_file(args[1], vector_at(2));
  } else if (args.size() >= 3 && args[0] == "time") {
    const Shape shape{std::stoll(args[1]), std::stoll(args[2])};
    compare("Gaussian " + to_string(shape), {Random(1).normal_tensor(shape)}, vector_at(3));
  } else {
    std::fputs(kUsage, stderr);
    return 2;
  }
  return 0;
}

}  // namespace
}  // namespace shflbw

int main(int argc, char** argv) {
  try {
    return shflbw::run({argv + 1, argv + argc});
  } catch (const std::exception& error) {
    std::fprintf(stderr, "search_bench: %s\n", error.what());
    return 1;
  }
}
