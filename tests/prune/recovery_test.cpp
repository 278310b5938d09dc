#include <cmath>

#include <gtest/gtest.h>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/pull.h>
#include <shflbw/prune/recovery/settings.h>

#include "support/compare.h"

namespace shflbw::prune {
namespace {

Tensor floats(const std::vector<float>& values, const Shape& shape) {
  return Tensor::from(values, shape);
}

Tensor pulled_gradient(const Tensor& x, const Tensor& target, const Tensor& grad) {
  const Variable leaf = Variable::leaf(x);
  const Variable pulled = pulled_towards(leaf, target, 2);
  EXPECT_TRUE(test::near(pulled.value(), x));
  dot(pulled, grad).backward();
  return leaf.grad();
}

TEST(Pull, GoesByEachPositionsShareOfItsExample) {
  // The shares are 9/25 and 16/25, then 1 and 0, and the last example has no gradient.
  const Shape shape = {3, 2, 1};
  const Tensor grad = floats({3, 4, 12, 0, 0, 0}, shape);
  const Tensor x = floats({25, 25, -12, 7, 7, 7}, shape);
  const float factor = 2 * 13 / std::sqrt(9.F * 9 + 16 * 16 + 12 * 12);
  EXPECT_TRUE(
      test::near(pulled_gradient(x, Tensor::zeros(shape), grad),
                 floats({3 + 9 * factor, 4 + 16 * factor, 12 - 12 * factor, 0, 0, 0}, shape)));
  EXPECT_TRUE(test::near(pulled_gradient(x, x, grad), grad));
}

TEST(StepScales, FollowEachRowsSizeAndLength) {
  const Tensor scales = step_scales(floats({3, -3, 0, 0, 0, 0, 0, 0}, {2, 4}));
  EXPECT_TRUE(test::near(scales, floats({48, 48, 48, 48, 0, 0, 0, 0}, {2, 4})));
  EXPECT_TRUE(test::near(step_scales(floats({1, -7}, {2})), floats({5, 5}, {2})));
}

TEST(StepScales, MultiplyAdamsFirstStep) {
  const Variable values = Variable::leaf(floats({1, 1, 1}, {3}));
  Optimizer optimizer(kRecoveryOptimizer, {{"values", values}});
  optimizer.scale_steps("values", floats({1, 0, 4}, {3}));
  dot(values, floats({5, 5, -0.001F}, {3})).backward();
  optimizer.step(0.1);
  EXPECT_TRUE(test::near(values.value(), floats({0.9F, 1, 1.4F}, {3})));
}

}  // namespace
}  // namespace shflbw::prune
