#include <cmath>
#include <limits>

#include <gtest/gtest.h>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/cpu/isa.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/core/sparse/int8/byte_products.h>

#include "support/compare.h"
#include "support/int8_layers.h"

namespace shflbw {
namespace {

using test::as_int8;
using test::Layer;

struct Int8Path {
  cpu::Isa isa;
  bool has_dot_product;
};

::testing::AssertionResult is_exact(PackedKernel& kernel, const Layer& layer,
                                    double tolerance = 1e-5) {
  const Tensor output = kernel.apply(layer.input, layer.epilogue);
  if (!layer.epilogue.keep_layout && output.layout() != Tensor::kPlainLayout) {
    return ::testing::AssertionFailure() << "the output is not plain";
  }
  return test::near(output.plain(), layer.expected(), tolerance)
         << " for input " << to_string(layer.input.shape()) << ", M = " << layer.weight.rows
         << ", V = " << layer.weight.vector;
}

class Int8Kernel : public ::testing::TestWithParam<Int8Path> {
 protected:
  void SetUp() override {
    const auto [isa, has_dot_product] = GetParam();
    if (std::ranges::count(cpu::supported_isas(), isa) == 0 ||
        (has_dot_product && !cpu::has_dot_product(isa))) {
      GTEST_SKIP() << "this processor lacks these instructions";
    }
    cpu::set_isa(isa);
    cpu::allow_dot_product(has_dot_product);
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

std::vector<Int8Path> int8_paths() {
  std::vector<Int8Path> paths = {{cpu::Isa::kPortable, false}};
#ifdef __x86_64__
  for (const cpu::Isa isa : {cpu::Isa::kAvx2, cpu::Isa::kAvx512})
    paths.insert(paths.end(), {{isa, false}, {isa, true}});
#else
  paths.push_back({cpu::Isa::kPortable, true});
#endif
  return paths;
}

INSTANTIATE_TEST_SUITE_P(EveryPath, Int8Kernel, ::testing::ValuesIn(int8_paths()),
                         [](const auto& test) {
                           return std::string(to_string(test.param.isa)) +
                                  (test.param.has_dot_product ? "_dot" : "");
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
    ASSERT_TRUE(cpu::is_in_bytes(output));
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

TEST_P(Int8Kernel, PoolingBytesEqualsPoolingTheirValues) {
  for (const ConvGeometry window :
       {ConvGeometry{3, 3, 2, 1}, {2, 2, 2, 0}, {3, 2, 1, 1}, {1, 1, 2, 0}}) {
    for (const Shape& images : {Shape{2, 9, 12, 5}, {1, 30, 31, 5}}) {
      const Tensor bytes = test::in_bytes(cases.normal_tensor(images), {-3, 1});
      const Tensor pooled = max_pool(bytes, window).value();
      EXPECT_TRUE(cpu::is_in_bytes(pooled));
      EXPECT_TRUE(test::identical(pooled.plain(), max_pool(bytes.plain(), window).value()));
    }
  }
}

TEST(Int8Division, OnePictureDividesEvenlyAmongManyThreads) {
  Random random(1);
  const Tensor weight = random.normal_tensor({256, 2304});
  const cpu::ByteMatrix matrix(weight, {}, natural_row_order(2304, 1));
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

TEST(ByteWeights, PairsStayWithin128AndRoundingTwiceChangesNothing) {
  Random random(3);
  for (int trial = 0; trial < 2000; ++trial) {
    std::vector<float> weights = random.normal_tensor({1 + random.below(40)}).to_vector();
    if (trial % 4 == 0) std::ranges::fill(weights, weights[0]);
    std::vector<int8_t> bytes(weights.size() + 1);
    const float scale = round_to_bytes(weights, bytes.data());
    for (size_t i = 0; i < weights.size(); ++i) {
      ASSERT_NEAR(weights[i], scale * bytes[i], 0.5001 * scale);
      ASSERT_LE(std::abs(bytes[i] + bytes[i ^ 1]), 128);
      weights[i] = scale * static_cast<float>(bytes[i]) * 1.37F;  // As batch norm would fold it.
    }
    std::vector<int8_t> again(bytes.size());
    const float rescaled = round_to_bytes(weights, again.data());
    for (size_t i = 0; i < weights.size(); ++i)
      ASSERT_NEAR(weights[i], rescaled * again[i], 1e-4 * rescaled);
  }
}

}  // namespace
}  // namespace shflbw
