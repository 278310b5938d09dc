#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include <gtest/gtest.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/cpu/isa.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>

#include "support/compare.h"

namespace shflbw {
namespace {

/// Shuffled rows and uneven groups, of which about one in six is empty.
SparseMatrix random_sparse(Random& random, int64_t rows, int64_t columns, int64_t vector) {
  Mask mask{Pattern::kShflBw, rows, columns, vector, natural_row_order(rows, 1)};
  random.shuffle(mask.row_order);
  mask.row_order.resize(mask.groups() * vector, -1);
  for (int64_t group = 0; group < mask.groups(); ++group) {
    const double density = random.uniform(-0.1, 0.5);
    for (int64_t i = 0; i < columns; ++i) mask.keep.push_back(random.uniform() < density ? 1 : 0);
  }
  return SparseMatrix::pack(random.normal_tensor({rows, columns}, 2 / std::sqrt(columns)), mask);
}

double exact_activation(Activation activation, double x) {
  if (activation == Activation::kRelu) return std::max(x, 0.0);
  if (activation == Activation::kGelu) return x * std::erfc(-x / std::sqrt(2.0)) / 2;
  return activation == Activation::kSwish ? x / (1 + std::exp(-x)) : x;
}

/// [pixels, K], with columns in PyTorch's order: channel, y, x.
std::vector<float> unfolded(const Tensor& images, const ConvGeometry& window) {
  const std::vector<float> values = images.to_vector();
  const int64_t height = images.dim(1);
  const int64_t width = images.dim(2);
  const int64_t channels = images.dim(3);
  const int64_t taps = window.kernel_height * window.kernel_width;
  const Shape out = window.output_shape(images.shape(), 1);
  std::vector<float> columns;
  for (int64_t pixel = 0; pixel < element_count(out); ++pixel) {
    const int64_t image = pixel / (out[1] * out[2]);
    const int64_t top = pixel / out[2] % out[1] * window.stride - window.padding;
    const int64_t left = pixel % out[2] * window.stride - window.padding;
    for (int64_t k = 0; k < channels * taps; ++k) {
      const int64_t y = top + k % taps / window.kernel_width;
      const int64_t x = left + k % window.kernel_width;
      const bool is_inside = y >= 0 && y < height && x >= 0 && x < width;
      columns.push_back(is_inside ? values[((image * height + y) * width + x) * channels + k / taps]
                                  : 0);
    }
  }
  return columns;
}

struct Layer {
  SparseMatrix weight;
  PackSpec spec;
  Tensor input;
  Epilogue epilogue;

  Shape output_shape() const {
    return spec.convolution ? spec.convolution->output_shape(input.shape(), weight.rows)
                            : with_last_dim(input.shape(), weight.rows);
  }
  std::unique_ptr<PackedKernel> sparse() const {
    return backend(Device::kCpu).pack_sparse(weight, spec);
  }
  std::unique_ptr<PackedKernel> dense() const {
    return backend(Device::kCpu).pack_dense(weight.to_dense(), spec);
  }

  /// By the definition, in double precision.
  Tensor expected() const {
    const Tensor matrix = weight.to_dense().cast(spec.storage).cast(DType::kF32);
    const std::vector<float> tokens =
        spec.convolution ? unfolded(input, *spec.convolution) : input.to_vector();
    const Tensor residual_tensor = epilogue.residual.plain();
    Tensor output = Tensor::empty(output_shape());
    const float* weights = matrix.data();
    const float* bias = spec.bias.data();
    const float* residual = residual_tensor.data();
    float* result = output.data();
    for (int64_t at = 0; at < output.size(); ++at) {
      const float* row = weights + at % weight.rows * weight.columns;
      const float* token = tokens.data() + at / weight.rows * weight.columns;
      double sum = (bias ? bias[at % weight.rows] : 0) + (residual ? residual[at] : 0);
      for (int64_t k = 0; k < weight.columns; ++k) sum += static_cast<double>(row[k]) * token[k];
      result[at] = static_cast<float>(exact_activation(epilogue.activation, sum));
    }
    return output;
  }
};

/// The same values as a sparse kernel leaves them. Those of few tokens stay plain.
Tensor in_kernel_layout(const Tensor& tensor) {
  const int64_t channels = tensor.dim(-1);
  SparseMatrix identity{Pattern::kVector,
                        channels,
                        channels,
                        1,
                        natural_row_order(channels, 1),
                        natural_row_order(channels + 1, 1),
                        natural_row_order(channels, 1),
                        std::vector<float>(channels, 1)};
  return backend(Device::kCpu).pack_sparse(identity, {})->apply(tensor, {.keep_layout = true});
}

/// Draws the bias, the epilogue and the layouts.
Layer random_layer(Random& random, int64_t rows, const Shape& input,
                   std::optional<ConvGeometry> window = {}) {
  constexpr std::array<int64_t, 9> kVectors = {8, 16, 32, 32, 64, 128, 1, 5, 48};
  const int64_t columns =
      input.back() * (window ? window->kernel_height * window->kernel_width : 1);
  const auto coin = [&] { return random.below(2) == 0; };
  const auto draw = [&](const Shape& shape) {
    const Tensor values = random.normal_tensor(shape);
    return coin() ? in_kernel_layout(values) : values;
  };
  Layer layer{random_sparse(random, rows, columns, kVectors.at(random.below(kVectors.size())))};
  layer.spec = {coin() ? random.normal_tensor({rows}) : Tensor(), window};
  layer.input = draw(input);
  layer.epilogue.activation = static_cast<Activation>(random.below(4));
  if (coin()) layer.epilogue.residual = draw(layer.output_shape());
  layer.epilogue.keep_layout = coin();
  return layer;
}

Layer random_linear(Random& random) {
  const int64_t tokens = 1 + random.below(random.below(2) == 0 ? 14 : 120);
  return random_layer(random, 1 + random.below(140), {tokens, 1 + random.below(90)});
}

Layer random_convolution(Random& random) {
  const ConvGeometry window{1 + random.below(4), 1 + random.below(4), 1 + random.below(3),
                            random.below(4)};
  const Shape images{1 + random.below(3), window.kernel_height + random.below(8),
                     window.kernel_width + random.below(12), 1 + random.below(7)};
  return random_layer(random, 1 + random.below(40), images, window);
}

::testing::AssertionResult computes(PackedKernel& kernel, const Layer& layer) {
  const Tensor output = kernel.apply(layer.input, layer.epilogue);
  if (!layer.epilogue.keep_layout && output.layout() != Tensor::kPlainLayout) {
    return ::testing::AssertionFailure() << "the output is not plain";
  }
  return test::near(output.plain(), layer.expected())
         << " for input " << to_string(layer.input.shape()) << ", M = " << layer.weight.rows
         << ", V = " << layer.weight.vector;
}

class SparseKernel : public ::testing::TestWithParam<cpu::Isa> {
 protected:
  void SetUp() override {
    if (std::ranges::count(cpu::supported_isas(), GetParam()) == 0) {
      GTEST_SKIP() << "this processor does not run " << to_string(GetParam());
    }
    cpu::set_isa(GetParam());
  }
  void TearDown() override {
    cpu::set_isa(isa_before_);
    set_thread_count(threads_before_);
  }

  Random cases{7};

 private:
  cpu::Isa isa_before_ = cpu::active_isa();
  int threads_before_ = thread_count();
};

INSTANTIATE_TEST_SUITE_P(EveryIsa, SparseKernel,
                         ::testing::Values(cpu::Isa::kPortable, cpu::Isa::kAvx2, cpu::Isa::kAvx512),
                         [](const auto& test) { return std::string(to_string(test.param)); });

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
    for (const int threads : {2, 3, 4}) {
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
  ASSERT_NE(layer.input.layout(), Tensor::kPlainLayout);
  for (const cpu::Isa isa : cpu::supported_isas()) {
    cpu::set_isa(isa);
    EXPECT_EQ(layer.sparse()->description(), "sparse " + std::string(to_string(isa)));
    EXPECT_TRUE(computes(*layer.sparse(), layer));
  }
}

TEST(DenseKernel, FollowsTheDefinition) {
  Random random(3);
  for (int trial = 0; trial < 60; ++trial) {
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
