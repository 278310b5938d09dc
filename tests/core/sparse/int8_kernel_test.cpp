#include <cmath>
#include <limits>
#include <numeric>

#include <gtest/gtest.h>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/kernels/cpu/int8/byte_products.h>
#include <shflbw/kernels/cpu/int8/paths.h>

#include "support/compare.h"
#include "support/int8_layers.h"

namespace shflbw {
namespace {

using test::as_int8;
using test::Layer;

::testing::AssertionResult is_exact(PackedKernel& kernel, const Layer& layer,
                                    double tolerance = 1e-5) {
  const Tensor output = kernel.apply(layer.input, layer.epilogue);
  if (!layer.epilogue.keep_layout && !output.layout().is_plain()) {
    return ::testing::AssertionFailure() << "the output is not plain";
  }
  return test::near(output.plain(), layer.expected(), tolerance)
         << " for input " << to_string(layer.input.shape()) << ", M = " << layer.weight.rows
         << ", V = " << layer.weight.vector;
}

class Int8Kernel : public ::testing::TestWithParam<size_t> {
 protected:
  void SetUp() override {
    const cpu::Int8Path& path = cpu::int8_paths()[GetParam()];
    if (!path.is_supported()) GTEST_SKIP() << "this processor lacks these instructions";
    cpu::set_isa(path.isa);
    cpu::allow_dot_product(path.has_extension != nullptr);
    ASSERT_EQ(&cpu::active_int8_path(), &path);
  }
  void TearDown() override {
    cpu::set_isa(isa_before_);
    cpu::allow_dot_product(true);
    set_thread_count(threads_before_);
  }

  Layer draw(int64_t rows, const Shape& input, std::optional<ConvGeometry> window = {}) {
    return as_int8(test::random_layer(cases, rows, input, window), cases);
  }

  Random cases{7};

 private:
  cpu::Isa isa_before_ = cpu::active_isa();
  int threads_before_ = thread_count();
};

INSTANTIATE_TEST_SUITE_P(EveryPath, Int8Kernel,
                         ::testing::Range<size_t>(0, cpu::int8_paths().size()),
                         [](const auto& test) {
                           std::string name(cpu::int8_paths()[test.param].name);
                           std::ranges::replace(name, '-', '_');
                           return name;
                         });

TEST_P(Int8Kernel, LinearLayersAreExactWhereNothingIsRounded) {
  for (int trial = 0; trial < 100; ++trial) {
    const Layer layer = as_int8(test::random_linear(cases), cases);
    ASSERT_TRUE(is_exact(*layer.sparse(), layer));
  }
  for (const int64_t tokens : {1, 7, 25, 70}) {
    const Layer layer = draw(40, {tokens, 2100});
    EXPECT_TRUE(is_exact(*layer.sparse(), layer));
  }
}

TEST_P(Int8Kernel, ConvolutionsAreExactWhereNothingIsRounded) {
  for (int trial = 0; trial < 200; ++trial) {
    const Layer layer = as_int8(test::random_convolution(cases), cases);
    ASSERT_TRUE(is_exact(*layer.sparse(), layer));
  }
}

TEST_P(Int8Kernel, RoundingCostsAboutOnePercentOnSparseAndDenseKernels) {
  for (int trial = 0; trial < 40; ++trial) {
    Layer layer = trial % 2 == 0 ? test::random_linear(cases) : test::random_convolution(cases);
    layer.spec.storage = DType::kI8;
    ASSERT_TRUE(is_exact(*layer.sparse(), layer, 0.02));
    ASSERT_TRUE(is_exact(*layer.dense(), layer, 0.02));
  }
}

TEST_P(Int8Kernel, OneConvolutionServesChangingBatchesAndImageSizes) {
  for (const ConvGeometry window :
       {ConvGeometry{3, 3, 1, 1}, {3, 3, 2, 1}, {1, 1, 2, 0}, {7, 7, 2, 3}, {3, 3, 2, 0}}) {
    Layer layer = draw(20, {1, 7, 7, 3}, window);
    layer.epilogue.residual = {};
    const auto kernel = layer.sparse();
    for (const Shape& images : {Shape{1, 7, 7, 3},
                                {70, 7, 7, 3},
                                {2, 7, 7, 3},
                                {2, 8, 8, 3},
                                {9, 6, 8, 3},
                                {1, 20, 41, 3}}) {
      layer.input = test::draw_byte_values(cases, images, images[0]);
      EXPECT_TRUE(is_exact(*kernel, layer));
    }
  }
}

TEST_P(Int8Kernel, BytesAreTheNearestStepsWithinTheRange) {
  constexpr ValueRange kRange{-2, 3.1F};
  for (int trial = 0; trial < 100; ++trial) {
    Layer layer = as_int8(test::random_convolution(cases), cases);
    layer.spec.range = kRange;
    const bool rectifies = trial % 2 == 0;
    layer.epilogue.activation = rectifies ? Activation::kRelu : Activation::kNone;
    layer.epilogue.keep_layout = true;
    const Tensor output = layer.sparse()->apply(layer.input, layer.epilogue);
    ASSERT_TRUE(output.layout().is_in_bytes());
    const float low = rectifies ? 0 : kRange.low;
    const std::vector<float> expected = layer.expected().to_vector();
    for (size_t at = 0; const float value : output.to_vector())
      ASSERT_NEAR(value, std::clamp(expected[at++], low, kRange.high),
                  0.505 * (kRange.high - low) / 255);
  }
}

TEST_P(Int8Kernel, TheLargestWeightsAndInputsDoNotSaturate) {
  constexpr int64_t kColumns = 1 << 17;
  for (const int64_t tokens : {1, 20}) {
    for (const float second : {1.F, -1.F, 0.F}) {
      std::vector<float> weights(kColumns, 1);
      for (int64_t i = 1; i < kColumns; i += 2) weights[i] = second;
      const auto kernel =
          backend(Device::kCpu)
              .pack_dense(Tensor::from(weights, {1, kColumns}), {.storage = DType::kI8});
      const Tensor ones =
          Tensor::from(std::vector<float>(tokens * kColumns, 1), {tokens, kColumns});
      for (const float sum : kernel->apply(ones, {}).to_vector())
        EXPECT_NEAR(sum, (1 + second) * kColumns / 2, 0.01 * kColumns);
    }
  }
}

TEST_P(Int8Kernel, ResultsDoNotDependOnTheBatchOrTheThreads) {
  const std::optional<ConvGeometry> none;
  for (const auto& [input, window] : {std::pair{Shape{150, 300}, none},
                                      {{9, 1100}, none},
                                      {{5, 14, 14, 40}, ConvGeometry{3, 3, 2, 1}}}) {
    Layer layer = test::random_layer(cases, 300, input, window);
    layer.spec.storage = DType::kI8;
    const Tensor values = layer.input.plain();
    const Epilogue epilogue{.activation = Activation::kGelu};
    for (const auto& kernel : {layer.sparse(), layer.dense()}) {
      set_thread_count(1);
      const Tensor together = kernel->apply(values, epilogue);
      for (const int64_t one : {int64_t{0}, input[0] - 1}) {
        EXPECT_TRUE(test::identical(kernel->apply(values.slice(one, one + 1), epilogue),
                                    together.slice(one, one + 1)));
      }
      for (const int threads : {2, 3, 7}) {
        set_thread_count(threads);
        EXPECT_TRUE(test::identical(kernel->apply(values, epilogue), together));
      }
    }
  }
}

TEST_P(Int8Kernel, AValueThatIsNotFiniteSpoilsItsOwnTokenOnly) {
  for (const float fault :
       {std::numeric_limits<float>::quiet_NaN(), std::numeric_limits<float>::infinity()}) {
    for (const int64_t tokens : {3, 40}) {
      const Layer layer = draw(10, {tokens, 70});
      const Tensor input = layer.input.plain().clone();
      input.data()[70 + 33] = fault;
      for (const Tensor& laid_out : {input, test::in_int8_panels(input)}) {
        const std::vector<float> output =
            layer.sparse()->apply(laid_out, {.activation = Activation::kRelu}).to_vector();
        for (size_t at = 0; at < output.size(); ++at)
          ASSERT_EQ(std::isnan(output[at]), at / 10 == 1);
      }
    }
  }
}

TEST_P(Int8Kernel, ARangeDoesNotHideANan) {
  for (int faulty = 0; faulty < 3; ++faulty) {
    Layer layer = draw(8, {1, 5, 5, 3}, ConvGeometry{3, 3, 1, 1});
    layer.spec.range = {-1, 1};
    layer.spec.bias = Tensor::zeros({8});
    layer.input = Tensor::zeros({1, 5, 5, 3});
    layer.epilogue = {Activation::kRelu, Tensor::zeros({1, 5, 5, 8}), true};
    std::array{layer.spec.bias, layer.input, layer.epilogue.residual}.at(faulty).data()[0] = NAN;
    EXPECT_TRUE(std::isnan(layer.sparse()->apply(layer.input, layer.epilogue).to_vector()[0]));
  }
}

TEST_P(Int8Kernel, BytesKeepANanToItsOwnPictureThroughAChain) {
  Layer layer = draw(4, {3, 6, 6, 4}, ConvGeometry{3, 3, 1, 1});
  layer.spec.range = {-40, 40};
  const auto kernel = layer.sparse();
  const Tensor input = cases.normal_tensor({3, 6, 6, 4});
  input.data()[6 * 6 * 4 + 5] = NAN;
  const Tensor first =
      max_pool(kernel->apply(input, {Activation::kRelu, {}, true}), {2, 2, 2, 0}).value();
  ASSERT_TRUE(first.layout().is_in_bytes());
  for (const Tensor& source : {first, Tensor::zeros(first.shape())}) {
    const std::vector<float> output =
        kernel->apply(source, {Activation::kRelu, first, true}).to_vector();
    for (size_t at = 0; at < output.size(); ++at) ASSERT_EQ(std::isnan(output[at]), at / 36 == 1);
  }
}

/// Two layers, where the first one's channel 1 is a thousand times too large, and the second makes
/// up for that. The error is relative, with a balance that undoes it on the given sides.
double error_between_uneven_layers(Random& random, const Shape& input,
                                   std::optional<ConvGeometry> window, bool balances_output,
                                   bool balances_input) {
  Layer first = test::random_layer(random, 24, input, window);
  first.spec = {.convolution = window, .storage = DType::kI8, .feeds_int8 = true};
  const Tensor weight = test::draw_values(random, {24, first.weight.columns}, 0.2);
  const Tensor reader = test::draw_values(random, {24, 24}, 0.2);
  for (int64_t k = 0; k < weight.dim(1); ++k) weight.data()[weight.dim(1) + k] *= 1024;
  for (int64_t row = 0; row < 24; ++row) reader.data()[row * 24 + 1] /= 1024;
  Backend& device = backend(Device::kCpu);
  PackSpec second{.convolution = window ? std::optional(ConvGeometry{}) : std::nullopt};
  const Epilogue hands_on{Activation::kRelu, {}, true};
  const Tensor between =
      device.pack_dense(weight, {.convolution = window})->apply(first.input, hands_on);
  const Tensor exact = device.pack_dense(reader, second)->apply(between, {});

  Balance balance(24, 1);
  balance[1] = 1024;
  const float peak = std::ranges::max(between.to_vector());
  first.spec.range = {0, balances_output ? 2 * peak / 1024 : peak};
  first.spec.tuning.output = balances_output ? balance : Balance();
  second.storage = DType::kI8;
  second.tuning.input = balances_input ? balance : Balance();
  const Tensor bytes = device.pack_dense(weight, first.spec)->apply(first.input, hands_on);
  EXPECT_TRUE(bytes.layout().is_in_bytes());
  const std::vector<float> found = device.pack_dense(reader, second)->apply(bytes, {}).to_vector();
  double error = 0;
  double size = 0;
  for (size_t at = 0; const float value : exact.to_vector()) {
    error += std::pow(value - found[at++], 2);
    size += value * value;
  }
  return std::sqrt(error / size);
}

TEST_P(Int8Kernel, BytesThatAreHandedOnKeepTheirBalance) {
  for (const auto& [input, window] : {std::pair{Shape{150, 20}, std::optional<ConvGeometry>()},
                                      {{2, 9, 9, 5}, ConvGeometry{3, 3, 2, 1}}}) {
    EXPECT_LT(error_between_uneven_layers(cases, input, window, true, true), 0.03);
    EXPECT_GT(error_between_uneven_layers(cases, input, window, false, true), 0.2);
    // A reader with another balance rounds them again, and so is only as good as without any.
    const double mismatched = error_between_uneven_layers(cases, input, window, true, false);
    EXPECT_GT(mismatched, 0.2);
    EXPECT_LT(mismatched, 2);
  }
}

TEST_P(Int8Kernel, PoolingBytesEqualsPoolingTheirValues) {
  for (const ConvGeometry window :
       {ConvGeometry{3, 3, 2, 1}, {2, 2, 2, 0}, {3, 2, 1, 1}, {1, 1, 2, 0}}) {
    for (const Shape& images : {Shape{2, 9, 12, 5}, {1, 30, 31, 5}}) {
      const Tensor bytes = test::in_bytes(cases.normal_tensor(images), {-3, 1});
      const Tensor pooled = max_pool(bytes, window).value();
      EXPECT_TRUE(pooled.layout().is_in_bytes());
      EXPECT_TRUE(test::identical(pooled.plain(), max_pool(bytes.plain(), window).value()));
    }
  }
}

TEST(Int8Division, OnePictureDividesEvenlyAmongManyThreads) {
  Random random(1);
  const Tensor weight = random.normal_tensor({256, 2304});
  const DensePattern dense(256, 2304);
  const cpu::ByteMatrix matrix(dense.view(),
                               cpu::round_weight(dense.view(), weight.to_vector()).view(), {},
                               natural_row_order(2304, 1), cpu::kQuad);
  const cpu::PanelGrid grid(784, cpu::byte_simd_for(cpu::active_isa()));
  for (const int threads : {2, 16, 32}) {
    const std::vector<cpu::PanelAndStrip> ends = divide_byte_product(matrix, grid, threads);
    ASSERT_EQ(ends.size(), threads + 1);
    const auto strips_before = [](cpu::PanelAndStrip end) { return 8 * end.panel + end.strip; };
    EXPECT_EQ(strips_before(ends.back()), 8 * grid.panels());
    for (int thread = 0; thread < threads; ++thread) {
      const int64_t share = strips_before(ends[thread + 1]) - strips_before(ends[thread]);
      const int64_t short_last_panel = thread + 1 == threads ? 8 : 0;
      EXPECT_LE(share, 1.1 * 8 * grid.panels() / threads + 1 + short_last_panel);
    }
  }
}

TEST(ByteWeights, PairsStayWithin128AndErrorsCancel) {
  Random random(3);
  double squares = 0;
  double channel_squares = 0;
  double row_squares = 0;
  constexpr int kTrials = 500;
  constexpr int64_t kChannels = 15;
  constexpr int64_t kTaps = 9;
  const DensePattern row(1, kChannels * kTaps);
  for (int trial = 0; trial < kTrials; ++trial) {
    std::vector<float> weights = random.normal_tensor({kChannels * kTaps}).to_vector();
    // These have many pairs at the limit.
    if (trial % 4 == 0) weights = random.uniform_tensor({kChannels * kTaps}, 0.99, 1).to_vector();
    const cpu::RoundedWeight rounded = cpu::round_weight(row.view(), weights, {kTaps});
    ASSERT_TRUE(cpu::has_safe_pairs(row.view(), rounded.view()));
    std::array<double, kChannels> errors{};
    for (size_t i = 0; i < weights.size(); ++i) {
      const double error = rounded.bytes[i] - double{weights[i]} / rounded.scales[0];
      ASSERT_LT(std::abs(error), 1.001);
      errors.at(i / kTaps) += error;
      squares += error * error;
    }
    for (const double error : errors) channel_squares += error * error;
    row_squares += std::pow(std::accumulate(errors.begin(), errors.end(), 0.), 2);
  }
  // Rounding to the nearest gives 1/12 for each value.
  EXPECT_LT(squares / (kTrials * kChannels * kTaps), 1.3 / 12);
  EXPECT_LT(channel_squares / (kTrials * kChannels), 1.5 / 12);
  EXPECT_LT(row_squares / kTrials, 1.5 / 12);
}

}  // namespace
}  // namespace shflbw
