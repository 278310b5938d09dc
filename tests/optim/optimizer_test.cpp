#include <cmath>

#include <gtest/gtest.h>

#include <shflbw/core/io/safetensors.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/optim/optimizer.h>
#include <shflbw/optim/rate_schedule.h>

#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

using Kind = OptimizerConfig::Kind;

void step_along(Optimizer& optimizer, const Variable& weight, const Tensor& gradient) {
  optimizer.clear_gradients();
  dot(weight, gradient.reshape(weight.shape())).backward();
  optimizer.clip_gradients(2);
  optimizer.step(0.05);
}

TEST(Optimizer, StepsEqualPyTorchsAcrossASaveAndLoad) {
  const TensorMap fixture =
      read_safetensors(test::fixture("pytorch/optimizers.safetensors")).tensors;
  const std::map<std::string, Kind> kinds = {{"sgd", Kind::kSgd},
                                             {"nesterov", Kind::kSgd},
                                             {"adam", Kind::kAdam},
                                             {"adamw", Kind::kAdamW}};
  for (const auto& [name, kind] : kinds) {
    const OptimizerConfig config{
        .kind = kind, .weight_decay = 0.1, .nesterov = name == "nesterov", .beta2 = 0.98};
    const Variable weight = Variable::leaf(fixture.at("start").clone());
    Optimizer first(config, {{"weight", weight}});
    Optimizer resumed(config, {{"weight", weight}});
    for (int64_t step = 0; step < 5; ++step) {
      if (step == 3) resumed.load_state(first.state());
      step_along(step < 3 ? first : resumed, weight, fixture.at("gradients").slice(step, step + 1));
    }
    EXPECT_TRUE(test::near(weight.value(), fixture.at(name), 1e-6)) << name;
  }
}

TEST(Optimizer, ForgottenMomentsMoveNothing) {
  for (const Kind kind : {Kind::kSgd, Kind::kAdam}) {
    const Variable weight = Variable::leaf(Tensor::zeros({2}));
    Optimizer optimizer({.kind = kind}, {{"weight", weight}});
    step_along(optimizer, weight, Tensor::from<float>({1, 1}));
    const std::vector<float> before = weight.value().to_vector();
    optimizer.forget_pruned("weight", Tensor::from<uint8_t>({0, 1}));
    step_along(optimizer, weight, Tensor::zeros({2}));
    EXPECT_EQ(weight.value().data()[0], before[0]);
    EXPECT_LT(weight.value().data()[1], before[1]);
  }
}

TEST(Optimizer, ARegrownEntryMovesAsUnderANewOptimizerAndTheOthersAsBefore) {
  const auto leaf = [](int64_t size) { return Variable::leaf(Tensor::zeros({size})); };
  const Variable both = leaf(2);
  const Variable old_alone = leaf(1);
  const Variable new_alone = leaf(1);
  Optimizer of_both({.kind = Kind::kAdam}, {{"weight", both}});
  Optimizer of_old({.kind = Kind::kAdam}, {{"weight", old_alone}});
  Optimizer of_new({.kind = Kind::kAdam}, {{"weight", new_alone}});
  for (int step = 0; step < 30; ++step) {
    const float gradient = std::sin(static_cast<float>(step));
    if (step == 20) of_both.regrow_pruned("weight", Tensor::from<uint8_t>({1, 0}));
    step_along(of_both, both, Tensor::from<float>({gradient, step < 20 ? 0 : gradient}));
    step_along(of_old, old_alone, Tensor::from<float>({gradient}));
    if (step >= 20) step_along(of_new, new_alone, Tensor::from<float>({gradient}));
  }
  EXPECT_NEAR(both.value().data()[0], old_alone.value().item(), 1e-4);
  EXPECT_NEAR(both.value().data()[1], new_alone.value().item(), 1e-4);
}

TEST(Optimizer, VectorsCanBeSparedFromDecay) {
  const Variable bias = Variable::leaf(Tensor::from<float>({1}));
  Optimizer optimizer({.weight_decay = 0.5, .decay_vectors = false}, {{"bias", bias}});
  step_along(optimizer, bias, Tensor::zeros({1}));
  EXPECT_EQ(bias.value().item(), 1);
}

TEST(RateSchedule, FollowsEachFormula) {
  using Decay = RateSchedule::Decay;
  const auto at = [](Decay decay, int64_t step) {
    return RateSchedule{.decay = decay, .warmup_steps = 10, .milestones = {0.5, 0.8}}.factor(step,
                                                                                             110);
  };
  EXPECT_DOUBLE_EQ(at(Decay::kCosine, 0), 0.1);
  EXPECT_DOUBLE_EQ(at(Decay::kCosine, 9), 1);
  EXPECT_DOUBLE_EQ(at(Decay::kCosine, 35), (1 + std::sqrt(0.5)) / 2);
  EXPECT_DOUBLE_EQ(at(Decay::kLinear, 35), 0.75);
  EXPECT_DOUBLE_EQ(at(Decay::kInverseSqrt, 39), 0.5);
  EXPECT_DOUBLE_EQ(at(Decay::kStep, 54), 1);
  EXPECT_DOUBLE_EQ(at(Decay::kStep, 55), 0.1);
  EXPECT_DOUBLE_EQ(at(Decay::kStep, 88), 0.01);
  EXPECT_DOUBLE_EQ(at(Decay::kConstant, 109), 1);
  const RateSchedule gnmt{.warmup = RateSchedule::Warmup::kExponential, .warmup_steps = 200};
  EXPECT_DOUBLE_EQ(gnmt.factor(0, 1000), 0.01);
  EXPECT_DOUBLE_EQ(gnmt.factor(100, 1000), 0.1);
}

}  // namespace
}  // namespace shflbw
