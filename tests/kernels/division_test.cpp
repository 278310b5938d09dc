// How work is divided among more threads than a test machine has. Nothing is run or timed.

#include <algorithm>

#include <gtest/gtest.h>

#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/kernels/cpu/f32/division.h>

namespace shflbw::cpu {
namespace {

struct LayerSize {
  int64_t rows;
  int64_t channels;
  /// The side of a square window, or 0 for a linear layer.
  int64_t window;
  int64_t tokens;
  int repeats = 1;
};

/// Its stages' convolutions, on one picture.
std::vector<LayerSize> resnet50_at_batch_one() {
  std::vector<LayerSize> layers;
  int64_t width = 64;
  int64_t side = 56;
  for (const int blocks : {3, 4, 6, 3}) {
    layers.push_back({width, 4 * width, 1, side * side, blocks});
    layers.push_back({width, width, 3, side * side, blocks});
    layers.push_back({4 * width, width, 1, side * side, blocks});
    width *= 2;
    side /= 2;
  }
  return layers;
}

/// Transformer-big's encoder, on one sentence of 40 tokens.
std::vector<LayerSize> encoder_at_batch_one() {
  return {{1024, 1024, 0, 40, 4}, {4096, 1024, 0, 40}, {1024, 4096, 0, 40}};
}

/// About 80% sparse, with groups of uneven length.
std::unique_ptr<StripMatrix> pruned_weight(const LayerSize& layer, const Simd& simd) {
  const int64_t columns = layer.channels * std::max<int64_t>(1, layer.window * layer.window);
  Mask mask{Pattern::kVector, layer.rows, columns, 32, natural_row_order(layer.rows, 32)};
  Random random(1);
  for (int64_t group = 0; group < mask.groups(); ++group) {
    const double density = random.uniform(0.15, 0.25);
    for (int64_t i = 0; i < columns; ++i) mask.keep.push_back(random.uniform() < density ? 1 : 0);
  }
  PackOptions spec;
  if (layer.window > 0) spec.convolution = {layer.window, layer.window, 1, layer.window / 2};
  const SparseMatrix matrix = SparseMatrix::pack(Tensor::zeros({layer.rows, columns}), mask);
  return std::make_unique<StripMatrix>(matrix.view(), matrix.values, DType::kF32, spec, simd);
}

::testing::AssertionResult covers_once(const Division& division, const PanelGrid& grid,
                                       int64_t strips) {
  const int64_t vectors = ceil_div(grid.tokens, grid.lanes);
  std::vector<int> counts(vectors * strips);
  for (const auto& [tokens, own_strips] : division.shares) {
    const bool is_aligned = tokens.begin % grid.lanes == 0 &&
                            (tokens.end % grid.lanes == 0 || tokens.end == grid.tokens);
    if (!is_aligned || tokens.size() <= 0 || own_strips.size() <= 0) {
      return ::testing::AssertionFailure() << "a share is empty, or cuts a vector";
    }
    for (int64_t token = tokens.begin; token < tokens.end; token += grid.lanes) {
      for (int64_t strip = own_strips.begin; strip < own_strips.end; ++strip)
        ++counts.at(token / grid.lanes * strips + strip);
    }
  }
  if (std::ranges::count(counts, 1) == std::ssize(counts)) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << "some work is done twice or never";
}

/// The multiply-adds of all layers, over the threads times those of each layer's busiest thread. It
/// is 1 if no thread ever waits. The results are for 16, 17, ... 64 threads.
std::vector<double> evenness(const std::vector<LayerSize>& layers, const Simd& simd) {
  double total = 0;
  std::vector<double> busiest_sums(49);
  for (const LayerSize& layer : layers) {
    const auto weight = pruned_weight(layer, simd);
    const PanelGrid grid(layer.tokens, simd);
    total += static_cast<double>(layer.repeats * layer.tokens *
                                 weight->cost_of({0, weight->strips()}) * weight->strip_rows());
    for (int threads = 16; threads <= 64; ++threads) {
      const Division division = divide_product(*weight, grid, layer.window == 0, threads);
      EXPECT_LE(std::ssize(division.shares), threads);
      EXPECT_TRUE(covers_once(division, grid, weight->strips())) << threads << " threads";
      int64_t busiest = 0;
      for (const Share& share : division.shares) {
        busiest = std::max(busiest, share.tokens.size() * weight->cost_of(share.strips));
      }
      busiest_sums[threads - 16] +=
          static_cast<double>(layer.repeats * threads * busiest * weight->strip_rows());
    }
  }
  for (double& sum : busiest_sums) sum = total / sum;
  return busiest_sums;
}

TEST(Division, IsEvenOver16To64ThreadsAtBatchOne) {
  for (const Isa isa : {Isa::kPortable, Isa::kAvx2, Isa::kAvx512}) {
    for (const auto& layers : {resnet50_at_batch_one(), encoder_at_batch_one()}) {
      const std::vector<double> shares = evenness(layers, simd_for(isa));
      SCOPED_TRACE(to_string(isa));
      EXPECT_GT(shares[0], 0.8);
      EXPECT_GT(shares[32 - 16], 0.7);
      // A share cannot be less than a strip and a vector of tokens, which is coarsest in AVX-512.
      EXPECT_GT(std::ranges::min(shares), isa == Isa::kAvx512 ? 0.45 : 0.65);
    }
  }
}

TEST(Division, LeavesASmallProductToOneThread) {
  const Simd& simd = simd_for(Isa::kPortable);
  const auto weight = pruned_weight({32, 16, 0, 30}, simd);
  EXPECT_EQ(divide_product(*weight, PanelGrid(30, simd), true, 64).shares.size(), 1);
}

TEST(Span, PartsDifferByOneGrainAtMost) {
  for (const int64_t count : {1, 63, 64, 65, 1000, 32003}) {
    for (int threads = 16; threads <= 64; ++threads) {
      int64_t next = 0;
      for (int thread = 0; thread < threads; ++thread) {
        const Span part = Span{0, count}.part(thread, threads, 64);
        ASSERT_EQ(part.begin, next);
        ASSERT_LE(part.size(), 64 * ceil_div(ceil_div(count, 64), threads));
        next = part.end;
      }
      ASSERT_EQ(next, count);
    }
  }
}

}  // namespace
}  // namespace shflbw::cpu
