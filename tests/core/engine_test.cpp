#include <gtest/gtest.h>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/random.h>
#include <shflbw/kernels/block_cache.h>

namespace shflbw {
namespace {

using Floats = std::vector<float>;

TEST(Tensor, ViewsShareMemoryAndClonesDoNot) {
  const Tensor tensor = Tensor::from<float>({1, 2, 3, 4, 5, 6}, {3, 2});
  const Tensor copy = tensor.clone();
  fill(tensor.slice(1, 2).reshape({-1}), 0);
  EXPECT_EQ(tensor.to_vector(), (Floats{1, 2, 0, 0, 5, 6}));
  EXPECT_EQ(copy.to_vector(), (Floats{1, 2, 3, 4, 5, 6}));
}

TEST(Tensor, RefusesWrongShapesAndTypes) {
  const Tensor tensor = Tensor::zeros({3, 2});
  EXPECT_THROW(tensor.reshape({4, -1}), std::invalid_argument);
  EXPECT_THROW(tensor.slice(2, 4), std::invalid_argument);
  EXPECT_THROW(tensor.data<int32_t>(), std::invalid_argument);
  EXPECT_THROW(Tensor::empty({int64_t{1} << 40, int64_t{1} << 40}), std::invalid_argument);
}

TEST(Tensor, HalfTypesRoundToNearestEven) {
  const Tensor values = Tensor::from<float>({2049, 2051, 257, 259});
  EXPECT_EQ(values.cast(DType::kF16).cast(DType::kF32).to_vector(), (Floats{2048, 2052, 257, 259}));
  EXPECT_EQ(values.cast(DType::kBF16).cast(DType::kF32).to_vector(),
            (Floats{2048, 2048, 256, 260}));
}

TEST(Autograd, WalksAndFreesAVeryDeepGraph) {
  constexpr int kDepth = 100000;
  const Variable x = Variable::leaf(Tensor::from<float>({1}));
  for (const bool walks : {false, true}) {
    Variable sum = x;
    for (int i = 1; i < kDepth; ++i) sum = add(sum, x);
    if (walks) sum.backward();
  }
  EXPECT_EQ(x.grad().item(), kDepth);
}

TEST(Autograd, LeavesNeverShareAGradient) {
  const Variable a = Variable::leaf(Tensor::from<float>({1}));
  const Variable b = Variable::leaf(Tensor::from<float>({2}));
  add(a, b).backward();
  scale(a.grad(), 5);
  EXPECT_EQ(b.grad().item(), 1);
}

TEST(Autograd, RefusesASecondPassAndOneUnderNoGrad) {
  const Variable x = Variable::leaf(Tensor::from<float>({3}));
  const Variable square = dot(x, x);
  square.backward();
  EXPECT_EQ(x.grad().item(), 6);
  EXPECT_THROW(square.backward(), std::invalid_argument);
  const NoGrad no_grad;
  EXPECT_THROW(dot(x, x).backward(), std::invalid_argument);
}

TEST(BlockCache, ReusesBlocksAndStaysNearThePeakInUse) {
  int acquired = 0;
  BlockCache cache(
      [&](int64_t bytes) {
        ++acquired;
        return operator new(bytes);
      },
      [](void* block) { operator delete(block); }, int64_t{4} << 20);
  for (int64_t bytes = 100000; bytes > 90000; bytes -= 1000) cache.allocate(bytes);
  EXPECT_EQ(acquired, 1);
  constexpr int64_t kLargest = int64_t{1} << 26;
  for (int64_t bytes = kLargest / 100; bytes <= kLargest; bytes += kLargest / 100)
    cache.allocate(bytes);
  EXPECT_LT(cache.reserved_bytes(), kLargest * 5 / 4);
  cache.release_idle();
}

TEST(Random, RepeatsForASeedAndHasTheRightMoments) {
  const Tensor draws = Random(7).normal_tensor({40000}, 2);
  EXPECT_EQ(draws.to_vector(), Random(7).normal_tensor({40000}, 2).to_vector());
  EXPECT_NEAR(dot(draws, draws).value().item() / 40000, 4, 0.1);
  const Tensor others = Random(derive_seed(7, "other")).normal_tensor({40000});
  EXPECT_NEAR(dot(draws, others).value().item() / 40000, 0, 0.04);
}

}  // namespace
}  // namespace shflbw
