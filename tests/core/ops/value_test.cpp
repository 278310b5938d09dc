// Forward results against plain loops, at sizes that reach the threaded and chunked paths.

#include <algorithm>
#include <cmath>
#include <numeric>

#include <gtest/gtest.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/batch_norm.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/core/ops/top_tokens.h>
#include <shflbw/core/random.h>
#include <shflbw/kernels/math.h>

#include "support/compare.h"

namespace shflbw {
namespace {

TEST(Math, AgreesWithTheStandardLibrary) {
  for (int step = -8700; step <= 8800; ++step) {
    const float x = static_cast<float>(step) / 100;
    ASSERT_NEAR(math::exp(x) / std::exp(double{x}), 1, 3e-7) << x;
    ASSERT_NEAR(math::tanh(x / 8), std::tanh(x / 8.0), 3e-7) << x;
    ASSERT_NEAR(math::normal_cdf(x / 8), std::erfc(-x / 8.0 / std::sqrt(2.0)) / 2, 4e-7) << x;
  }
  EXPECT_EQ(math::exp(-math::kInfinity), 0);
  EXPECT_EQ(math::tanh(1e30F), 1);
  for (const float result :
       {math::exp(NAN), math::tanh(NAN), math::activate<Activation::kRelu>(NAN)}) {
    EXPECT_TRUE(std::isnan(result));
  }
}

float entry_of(const MatrixView& view, int64_t member, int64_t row, int64_t column) {
  if (view.transposed) std::swap(row, column);
  return view.data[member * view.outer_stride + row * view.leading + column];
}

TEST(Gemm, BatchesEqualATripleLoop) {
  Random random(1);
  for (int trial = 0; trial < 40; ++trial) {
    const int64_t limit = trial < 32 ? 40 : 90;
    Gemm p{1 + random.below(limit), 1 + random.below(limit), 1 + random.below(limit)};
    p.scale = 0.5F;
    p.accumulate = trial % 8 >= 4;
    p.outer_count = 2;
    const Tensor a = random.normal_tensor({2, limit, limit});
    const Tensor b = random.normal_tensor({2, limit, limit});
    const Tensor c = random.normal_tensor({2, p.m, p.n});
    p.a = {a.data(), limit, trial % 2 == 1, limit * limit};
    p.b = {b.data(), limit, trial % 4 >= 2, limit * limit};
    p.c = {c.data(), p.n, false, p.m * p.n};
    const Tensor expected = p.accumulate ? c.clone() : Tensor::zeros_like(c);
    float* sums = expected.data();
    for (int64_t i = 0; i < c.size(); ++i) {
      const int64_t member = i / (p.m * p.n);
      for (int64_t k = 0; k < p.k; ++k) {
        sums[i] +=
            p.scale * entry_of(p.a, member, i / p.n % p.m, k) * entry_of(p.b, member, k, i % p.n);
      }
    }
    backend(Device::kCpu).gemm(p);
    ASSERT_TRUE(test::near(c, expected)) << "trial " << trial;
  }
}

TEST(Dropout, KeepsTheRightShareAndDiffersBetweenCalls) {
  const Tensor ones = Tensor::from(std::vector<float>(100000, 1));
  dropout_random() = Random(1);
  const Variable first = dropout(ones, 0.25F);
  const Variable second = dropout(ones, 0.25F);
  EXPECT_NEAR(std::ranges::count(first.value().to_vector(), 0.F), 25000, 500);
  EXPECT_NEAR(dot(first, ones).value().item(), 100000, 700);
  // Independent masks overlap by chance alone; equal ones would give 133,333.
  EXPECT_NEAR(dot(first, second).value().item(), 100000, 1000);
  dropout_random() = Random(1);
  EXPECT_TRUE(test::identical(dropout(ones, 0.25F).value(), first.value()));
}

TEST(BatchNorm, IsExactFarFromZeroAndAtAnyThreadCount) {
  constexpr int64_t kRows = 1000;
  constexpr int64_t kChannels = 300;
  const Tensor x = Random(1).uniform_tensor({kRows, kChannels}, 999, 1001);
  const auto running_variance = [&](int threads) {
    set_thread_count(threads);
    const Tensor zeros = Tensor::zeros({kChannels});
    const BatchNormState state{zeros, zeros, zeros.clone(), zeros.clone()};
    batch_norm(x, state, true);
    set_thread_count(0);
    return state.running_variance;
  };
  std::vector<float> expected;
  for (int64_t c = 0; c < kChannels; ++c) {
    double sum = 0;
    double squares = 0;
    for (int64_t row = 0; row < kRows; ++row) {
      const double value = x.data()[row * kChannels + c];
      sum += value;
      squares += value * value;
    }
    expected.push_back(static_cast<float>(0.1 * (squares - sum * sum / kRows) / (kRows - 1)));
  }
  EXPECT_TRUE(test::near(running_variance(1), Tensor::from(expected), 1e-6));
  EXPECT_TRUE(test::identical(running_variance(3), running_variance(1)));
}

TEST(SubsampleAndPad, KeepsEvenPixelsInTheMiddleChannels) {
  const Tensor images = Tensor::from<float>({1, 2, 3, 4, 5, 6}, {1, 1, 3, 2});
  EXPECT_EQ(subsample_and_pad(images, 2, 4).value().to_vector(),
            (std::vector<float>{0, 1, 2, 0, 0, 5, 6, 0}));
}

TEST(DistillationLoss, IsTheScaledDivergence) {
  // At temperature 2 the teacher is (1/4, 3/4) and the student (1/2, 1/2).
  const Tensor teacher = Tensor::from<float>({0, 2 * std::log(3.F)}, {1, 2});
  const Variable loss =
      distillation_loss(Tensor::zeros({1, 2}), teacher, Tensor::from<int32_t>({0}), 2);
  EXPECT_NEAR(loss.value().item(), 4 * (0.25 * std::log(0.5) + 0.75 * std::log(1.5)), 1e-5);
}

TEST(TopTokens, EqualsAStableSortWithTiesAndBans) {
  constexpr int32_t kVocabulary = 700;
  Random random(1);
  std::vector<float> logits(kVocabulary);
  std::vector<float> penalties(kVocabulary);
  double total = 0;
  for (int32_t id = 0; id < kVocabulary; ++id) {
    logits[id] = static_cast<float>(random.below(100)) / 10;
    penalties[id] = random.below(3) == 0 ? -math::kInfinity : 0;
    total += std::exp(logits[id]);
  }
  std::vector<int32_t> expected(kVocabulary);
  std::iota(expected.begin(), expected.end(), 0);
  std::ranges::stable_sort(expected, std::greater<>(),
                           [&](int32_t id) { return logits[id] + penalties[id]; });
  expected.resize(20);
  expected.push_back(5);

  const TopTokens top =
      top_tokens(Tensor::from(logits, {1, kVocabulary}), Tensor::from(penalties), 20, 5);
  EXPECT_EQ(top.ids.to_vector<int32_t>(), expected);
  for (size_t rank = 0; rank < expected.size(); ++rank) {
    EXPECT_NEAR(top.log_probabilities.data()[rank], logits[expected[rank]] - std::log(total), 1e-5);
  }
}

TEST(Linear, TakesNoTokensAtAnyWidth) {
  const Variable x = Variable::leaf(Tensor::empty({0, 4096}));
  const Variable weight = Variable::leaf(Random(1).normal_tensor({20, 4096}));
  const Variable y = linear(x, weight);
  EXPECT_EQ(y.shape(), (Shape{0, 20}));
  dot(y, y).backward();
  EXPECT_TRUE(test::identical(weight.grad(), Tensor::zeros({20, 4096})));
}

TEST(Ops, RefuseWhatDoesNotFit) {
  const Tensor matrix = Tensor::zeros({2, 3});
  EXPECT_THROW(linear(matrix, Tensor::zeros({4, 2})), std::invalid_argument);
  EXPECT_THROW(add(matrix, Tensor::zeros({3, 2})), std::invalid_argument);
  EXPECT_THROW(embedding(matrix, Tensor::from<int32_t>({2})), std::invalid_argument);
  EXPECT_THROW(cross_entropy(matrix, Tensor::from<int32_t>({0, 3})), std::invalid_argument);
}

}  // namespace
}  // namespace shflbw
