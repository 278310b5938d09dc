#include <gtest/gtest.h>

#include <shflbw/core/sparse/balance.h>

#include "support/random_layers.h"

namespace shflbw {
namespace {

class Balancing : public ::testing::Test {
 protected:
  static void scale_channel(const Tensor& matrix, float factor) {
    for (int64_t row = 0; row < matrix.dim(0); ++row)
      matrix.data()[row * matrix.dim(1) + 5] *= factor;
  }
  Balance measured() const {
    ChannelRanges ranges;
    ranges.add(input);
    return choose_balance(ranges.peaks(), weight_sizes(weight));
  }
  double error_with(const Balance& balance) const { return int8_error(weight, {}, balance, input); }

  Random random{1};
  Tensor weight = random.normal_tensor({48, 64});
  Tensor input = random.normal_tensor({200, 64});
};

TEST_F(Balancing, LeavesAnEvenLayerAlone) {
  EXPECT_TRUE(measured().empty());
  EXPECT_TRUE(guess_balance(weight_sizes(weight)).empty());
  EXPECT_NEAR(error_with({}), 0.01, 0.005);
}

TEST_F(Balancing, UndoesAnyScaleOfAChannelFromExamplesOrFromTheWeights) {
  const double even = error_with({});
  for (const float factor : {1e-3F, 1e5F}) {
    scale_channel(input, factor);
    scale_channel(weight, 1 / factor);
    EXPECT_GT(error_with({}), kMostInt8Error);
    EXPECT_LT(error_with(measured()), 1.2 * even);
    EXPECT_LT(error_with(guess_balance(weight_sizes(weight))), 1.2 * even);
  }
}

TEST_F(Balancing, SharesOutALargeChannelThatTheWeightsDoNotShow) {
  for (int64_t token = 0; token < input.dim(0); ++token) input.data()[token * 64 + 5] += 60;
  EXPECT_TRUE(guess_balance(weight_sizes(weight)).empty());
  EXPECT_LT(error_with(measured()), 0.75 * error_with({}));
}

TEST_F(Balancing, DoesNotMagnifyAChannelThatWasSilent) {
  for (int64_t token = 0; token < input.dim(0); ++token) input.data()[token * 64] *= 100;
  scale_channel(input, 1e-20F);
  EXPECT_NEAR(measured().at(5), 1, 0.2);
}

TEST(BalanceFactor, SurvivesItsExponent) {
  for (int exponent = -127; exponent <= 127; ++exponent)
    ASSERT_EQ(balance_exponent(balance_factor(static_cast<int8_t>(exponent))), exponent);
}

}  // namespace
}  // namespace shflbw
