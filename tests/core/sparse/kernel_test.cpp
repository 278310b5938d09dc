#include <algorithm>
#include <cmath>
#include <limits>

#include <gtest/gtest.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/kernels/cpu/isa.h>

#include "support/compare.h"
#include "support/each_isa.h"
#include "support/random_layers.h"

namespace shflbw {
namespace {

using test::in_kernel_layout;
using test::Layer;
using test::random_convolution;
using test::random_layer;
using test::random_linear;

::testing::AssertionResult computes(PackedKernel& kernel, const Layer& layer) {
  const Tensor output = kernel.apply(layer.input, layer.epilogue);
  if (!layer.epilogue.keep_layout && !output.layout().is_plain()) {
    return ::testing::AssertionFailure() << "the output is not plain";
  }
  return test::near(output.plain(), layer.expected())
         << " for input " << to_string(layer.input.shape()) << ", M = " << layer.weight.rows
         << ", V = " << layer.weight.vector;
}

class SparseKernel : public test::EachIsa {};

INSTANTIATE_TEST_SUITE_P(EveryIsa, SparseKernel, test::EachIsa::all(), test::EachIsa::name);

TEST_P(SparseKernel, LinearLayersEqualMaskedDense) {
  for (int trial = 0; trial < 100; ++trial) {
    const Layer layer = random_linear(cases);
    ASSERT_TRUE(computes(*layer.sparse(), layer));
  }
}

TEST_P(SparseKernel, ConvolutionsEqualMaskedDense) {
  for (int trial = 0; trial < 100; ++trial) {
    const Layer layer = random_convolution(cases);
    ASSERT_TRUE(computes(*layer.sparse(), layer));
  }
}

TEST_P(SparseKernel, WideInputsSpanSeveralBlocks) {
  for (const int64_t tokens : {1, 2, 7, 25, 32, 49, 70}) {
    const Layer layer = random_layer(cases, 40, {tokens, 2100});
    EXPECT_TRUE(computes(*layer.sparse(), layer));
  }
  const Layer layer = random_layer(cases, 200, {1, 3, 6, 260}, ConvGeometry{3, 3, 1, 1});
  EXPECT_TRUE(computes(*layer.sparse(), layer));
}

TEST_P(SparseKernel, OneConvolutionServesChangingBatchesAndImageSizes) {
  for (const ConvGeometry window :
       {ConvGeometry{3, 3, 1, 1}, {3, 3, 2, 1}, {1, 1, 2, 0}, {7, 7, 2, 3}}) {
    Layer layer = random_layer(cases, 20, {1, 7, 7, 3}, window);
    layer.epilogue.residual = {};
    const auto kernel = layer.sparse();
    for (const Shape& images :
         {Shape{1, 7, 7, 3}, {53, 7, 7, 3}, {2, 7, 7, 3}, {9, 6, 8, 3}, {9, 8, 6, 3}}) {
      layer.input = cases.normal_tensor(images);
      EXPECT_TRUE(computes(*kernel, layer));
    }
  }
}

TEST_P(SparseKernel, HalfPrecisionWeightsAreSummedInSinglePrecision) {
  for (int trial = 0; trial < 30; ++trial) {
    Layer layer = trial % 3 == 0 ? random_convolution(cases) : random_linear(cases);
    layer.spec.storage = DType::kF16;
    ASSERT_TRUE(computes(*layer.sparse(), layer));
    ASSERT_TRUE(computes(*layer.dense(), layer));
  }
}

TEST_P(SparseKernel, ResultsDoNotDependOnTheThreadCount) {
  for (const Layer& layer :
       {random_layer(cases, 1000, {8, 1100}), random_layer(cases, 500, {49, 1100}),
        random_layer(cases, 300, {513, 200}), random_layer(cases, 300, {96, 300}),
        random_layer(cases, 130, {3, 14, 14, 40}, ConvGeometry{3, 3, 1, 1})}) {
    const auto kernel = layer.sparse();
    set_thread_count(1);
    const Tensor alone = kernel->apply(layer.input, layer.epilogue).plain();
    for (const int threads : {2, 3, 4, 16, 37, 64}) {
      set_thread_count(threads);
      EXPECT_TRUE(test::identical(kernel->apply(layer.input, layer.epilogue).plain(), alone));
    }
  }
}

TEST_P(SparseKernel, ThreadsDividePlainTokensInsideAPanel) {
  for (const int64_t tokens : {50, 64, 77, 125, 197}) {
    Layer layer = random_layer(cases, 600, {tokens, 700});
    layer.input = layer.input.plain();
    layer.epilogue = {Activation::kRelu, cases.normal_tensor({tokens, 600})};
    const auto kernel = layer.sparse();
    const Tensor expected = layer.expected();
    for (const int threads : {2, 3}) {
      set_thread_count(threads);
      EXPECT_TRUE(test::near(kernel->apply(layer.input, layer.epilogue), expected)) << tokens;
    }
  }
}

TEST_P(SparseKernel, ManyThreadsCutPanelsInEveryLayout) {
  for (int trial = 0; trial < 24; ++trial) {
    const ConvGeometry window{3, 3, 1 + trial % 4 / 2, 1};
    const int64_t rows = 40 + cases.below(90);
    const Layer layer = trial % 2 == 0 ? random_layer(cases, rows, {1, 14, 15, 150}, window)
                                       : random_layer(cases, rows, {49 + cases.below(150), 1300});
    const auto kernel = layer.sparse();
    set_thread_count(1);
    const Tensor alone = kernel->apply(layer.input, layer.epilogue).plain();
    set_thread_count(16 + 2 * trial);
    ASSERT_TRUE(test::identical(kernel->apply(layer.input, layer.epilogue).plain(), alone))
        << trial;
  }
}

TEST_P(SparseKernel, ATokenGivesTheSameBitsAloneAndInABatch) {
  Layer layer = random_layer(cases, 200, {513, 1200});
  const Tensor input = layer.input.plain();
  const auto kernel = layer.sparse();
  const Tensor batch = kernel->apply(input, {Activation::kRelu});
  for (const int64_t tokens : {1, 7, 32, 100}) {
    EXPECT_TRUE(test::identical(kernel->apply(input.slice(5, 5 + tokens), {Activation::kRelu}),
                                batch.slice(5, 5 + tokens)));
  }
}

TEST_P(SparseKernel, NanSurvivesReluAndStaysInItsToken) {
  const Mask mask{Pattern::kVector, 32, 4, 32, natural_row_order(32, 32), {1, 0, 1, 0}};
  const Layer layer{SparseMatrix::pack(cases.normal_tensor({32, 4}), mask)};
  for (const int64_t tokens : {2, 100}) {
    const Tensor input = cases.normal_tensor({tokens, 4});
    input.data()[0] = std::numeric_limits<float>::quiet_NaN();
    const std::vector<float> output = layer.sparse()->apply(input, {Activation::kRelu}).to_vector();
    for (int64_t at = 0; at < std::ssize(output); ++at) ASSERT_EQ(std::isnan(output[at]), at < 32);
  }
}

TEST_P(SparseKernel, HandsItsLayoutToKernelsOfAnotherInstructionSet) {
  Layer layer = random_layer(cases, 40, {100, 30});
  layer.input = in_kernel_layout(layer.input);
  layer.epilogue.residual = in_kernel_layout(cases.normal_tensor({100, 40}));
  ASSERT_FALSE(layer.input.layout().is_plain());
  for (const cpu::Isa isa : cpu::supported_isas()) {
    cpu::set_isa(isa);
    EXPECT_EQ(layer.sparse()->description(), "sparse " + std::string(to_string(isa)));
    EXPECT_TRUE(computes(*layer.sparse(), layer));
  }
}

TEST(DenseKernel, FollowsTheDefinition) {
  Random random(3);
  for (int trial = 0; trial < 300; ++trial) {
    const Layer layer = trial % 2 == 0 ? random_linear(random) : random_convolution(random);
    ASSERT_TRUE(computes(*layer.dense(), layer));
  }
}

TEST(DenseKernel, ConvolutionsHandTheirLayoutToDenseAndSparseOnes) {
  Random random(8);
  for (const ConvGeometry window : {ConvGeometry{}, {3, 3, 1, 1}}) {
    Layer layer = random_layer(random, 16, {2, 5, 7, 16}, window);
    layer.input = layer.input.plain();
    layer.epilogue.keep_layout = true;
    layer.input = layer.epilogue.residual = layer.dense()->apply(layer.input, layer.epilogue);
    for (const bool keeps : {true, false}) {
      layer.epilogue.keep_layout = keeps;
      EXPECT_TRUE(computes(*layer.dense(), layer));
      EXPECT_TRUE(computes(*layer.sparse(), layer));
    }
  }
}

TEST(DenseKernel, LeavesALargeResidualUntouched) {
  Random random(4);
  Layer layer = random_layer(random, 128, {11, 14, 14, 4}, ConvGeometry{});
  layer.epilogue.residual = random.normal_tensor(layer.output_shape());
  const Tensor before = layer.epilogue.residual.clone();
  EXPECT_TRUE(computes(*layer.dense(), layer));
  EXPECT_TRUE(test::identical(layer.epilogue.residual, before));
}

TEST(DenseKernel, ServesMoreTokenCountsThanItCaches) {
  Random random(5);
  Layer layer = random_layer(random, 16, {1, 4});
  layer.epilogue = {};
  const auto kernel = layer.dense();
  for (int64_t call = 0; call < 280; ++call) {
    layer.input = random.normal_tensor({1 + call % 270, 4});
    ASSERT_TRUE(computes(*kernel, layer));
  }
}

TEST(PackedKernels, TakeNoTokensAndRefuseWrongShapes) {
  Random random(6);
  const Layer layer = random_layer(random, 10, {1, 6});
  for (const auto& kernel : {layer.sparse(), layer.dense()}) {
    EXPECT_EQ(kernel->apply(Tensor::empty({3, 0, 6}), {}).shape(), (Shape{3, 0, 10}));
    EXPECT_EQ(kernel->apply(Tensor::zeros({3, 2, 6}), {}).shape(), (Shape{3, 2, 10}));
    EXPECT_THROW(kernel->apply(Tensor::zeros({2, 7}), {}), std::invalid_argument);
    EXPECT_THROW(kernel->apply(Tensor::zeros({2, 6}), {.residual = Tensor::zeros({2, 9})}),
                 std::invalid_argument);
  }
}

}  // namespace
}  // namespace shflbw
