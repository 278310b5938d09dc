#include <algorithm>
#include <cmath>

#include <gtest/gtest.h>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/layers/lstm.h>
#include <shflbw/layers/state.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/prune/schedules/partitions.h>
#include <shflbw/prune/search.h>

#include "support/compare.h"
#include "support/files.h"
#include "toy_training.h"

namespace shflbw {
namespace {

using test::ToyRun;

const PruneConfig kPlain{.vector = 8, .sparsity = 0.75};
const PruneConfig kEveryOption{.vector = 8,
                               .sparsity = 0.75,
                               .allocation = Allocation::kGlobal,
                               .score = Score::kGradient,
                               .refit = true,
                               .calibration_batches = 2};
const PruneConfig kReconstructed{.vector = 8,
                                 .sparsity = 0.75,
                                 .allocation = Allocation::kCompute,
                                 .calibration_batches = 2,
                                 .method = PruneMethod::kReconstruct};
const GrowAndPruneConfig kParallel{.mode = GrowAndPruneConfig::Mode::kParallel, .interval = 4};

std::vector<ScheduleConfig> every_schedule() {
  return {OneShotConfig{}, GradualConfig{.interval = 4},
          AdmmConfig{.interval = 4, .rho = 0.05, .rho_growth = 1.5},
          GrowAndPruneConfig{.interval = 4}, kParallel};
}

int64_t zero_count(const Tensor& tensor) {
  return std::ranges::count(tensor.to_vector(), 0.F);
}

::testing::AssertionResult pruned_entries_are_zero(const Weight& weight) {
  const Tensor masked = weight.value().clone();
  zero_pruned(masked, weight.keep());
  return test::identical(weight.value(), masked);
}

TEST(Schedules, EndAtTheTargetWhereverTheyStop) {
  for (const ScheduleConfig& config : every_schedule()) {
    for (const int64_t stop : {0, 3, 4, 10, 18}) {
      SCOPED_TRACE(::testing::Message() << "schedule " << config.index() << ", stop " << stop);
      ToyRun run(config, kPlain, 18);
      run.schedule->begin();
      run.train_until(stop);
      run.schedule->finish();
      for (size_t layer = 0; layer < 3; ++layer) {
        const Weight& weight = run.model.weight(layer);
        ASSERT_NE(weight.mask(), nullptr);
        EXPECT_EQ(weight.mask()->sparsity(), 0.75);
        EXPECT_EQ(weight.mask()->vector, 8);
        EXPECT_TRUE(pruned_entries_are_zero(weight));
      }
      EXPECT_EQ(run.model.weight(3).mask(), nullptr);
    }
  }
}

TEST(Schedules, AllMeetABudgetOfMultiplyAddsByReconstruction) {
  for (const ScheduleConfig& config : every_schedule()) {
    ToyRun run(config, kReconstructed, 18);
    run.schedule->begin();
    run.train_until(18);
    run.schedule->finish();
    int64_t kept = 0;
    for (size_t layer = 0; layer < 3; ++layer) {
      kept += run.model.weight(layer).mask()->kept_count();
      EXPECT_TRUE(pruned_entries_are_zero(run.model.weight(layer)));
    }
    EXPECT_LE(kept, 768) << "schedule " << config.index();
    EXPECT_GE(kept, 768 - 3 * 8) << "schedule " << config.index();
  }
}

TEST(Schedules, ResumeToTheBitsOfAnUnbrokenRun) {
  constexpr int64_t kSteps = 22;
  for (const PruneConfig& prune : {kPlain, kEveryOption, kReconstructed}) {
    for (const ScheduleConfig& config : every_schedule()) {
      ToyRun unbroken(config, prune, kSteps);
      unbroken.schedule->begin();
      unbroken.train_until(kSteps);
      unbroken.schedule->finish();

      auto run = std::make_unique<ToyRun>(config, prune, kSteps);
      run->schedule->begin();
      for (int64_t step = 0; step <= kSteps; ++step) {
        run->train_until(step);
        auto resumed = std::make_unique<ToyRun>(config, prune, kSteps);
        resumed->resume_from(*run);
        EXPECT_EQ(resumed->schedule->metrics(), run->schedule->metrics());
        run = std::move(resumed);
      }
      run->schedule->finish();

      const WeightFile expected = state_of(unbroken.model);
      const WeightFile actual = state_of(run->model);
      EXPECT_TRUE(actual.masks == expected.masks) << "schedule " << config.index();
      for (const auto& [name, tensor] : expected.tensors) {
        EXPECT_TRUE(test::identical(actual.tensors.at(name), tensor))
            << "schedule " << config.index() << ", " << name;
      }
    }
  }
}

TEST(Schedules, RefuseStateThatDoesNotFit) {
  ToyRun run(AdmmConfig{}, kPlain, 4);
  run.schedule->begin();
  TensorMap state = run.schedule->state();
  state.at("last_mask.layers.1.weight.row_order").data<int32_t>()[0] = 999;
  EXPECT_NE(test::input_error([&] { run.schedule->load_state(state); }).find("layers.1.weight"),
            std::string::npos);
}

TEST(Schedules, RefuseSettingsOutOfRange) {
  const std::vector<std::pair<ScheduleConfig, std::string>> cases = {
      {GradualConfig{.ramp = 0}, "ramp"},
      {AdmmConfig{.rho = 0}, "rho"},
      {AdmmConfig{.rho_growth = 100}, "lower rho_growth"},
      {AdmmConfig{.interval = -1}, "interval"},
      {GrowAndPruneConfig{.partition_count = 4}, "4 partitions of 3"},
      {GrowAndPruneConfig{.partitions = {{"layers.0"}, {"layers.1"}}},
       "'layers.2.weight' is pruned"},
      {GrowAndPruneConfig{.partitions = {{"layers.0"}, {"layers"}}}, "partitions 1 and 2"},
      {GrowAndPruneConfig{.partitions = {{"layers"}, {"head"}}}, "partition 2 holds no"},
      {GrowAndPruneConfig{.partitions = {{"layer.0"}}}, "'layers.0'"}};
  for (const auto& refused : cases) {
    const std::string message = test::input_error([&] { ToyRun(refused.first, kPlain, 100); });
    EXPECT_NE(message.find(refused.second), std::string::npos) << message;
  }
}

TEST(OneShot, FailsIfNothingCouldBePruned) {
  ToyRun run(OneShotConfig{}, {.pattern = Pattern::kBlock, .vector = 32}, 0);
  EXPECT_NE(test::input_error([&] { run.schedule->begin(); }).find("nothing was pruned"),
            std::string::npos);
}

TEST(OneShot, LeavesNoMomentumThatCouldMoveAPrunedEntry) {
  for (const auto kind : {OptimizerConfig::Kind::kSgd, OptimizerConfig::Kind::kAdam}) {
    ToyRun run(OneShotConfig{}, kPlain, 20, kind);
    run.train_until(10);
    run.schedule->begin();
    Weight& weight = run.model.weight(1);
    for (int64_t step = 11; step <= 20; ++step) {
      run.train_until(step);
      ASSERT_EQ(zero_count(weight.value()), 768);
    }
    weight.clear_mask();
    fill(weight.variable().grad(), 0);
    run.optimizer.step(0.1);
    EXPECT_EQ(zero_count(weight.value()), 768);
  }
}

TEST(GlobalThreshold, MovesDensityToLargeLayersDownToTheFloor) {
  PruneConfig prune = kPlain;
  prune.allocation = Allocation::kGlobal;
  prune.min_density = 0.05;
  ToyRun run(OneShotConfig{}, prune, 0);
  scale(run.model.weight(1).value(), 1e-4F);
  run.schedule->begin();
  const auto kept = [&](size_t layer) { return run.model.weight(layer).mask()->kept_count(); };
  EXPECT_EQ(kept(1), 56);  // 5% of 1024, in whole vectors.
  EXPECT_LE(kept(0) + kept(1) + kept(2), 768);
  EXPECT_GT(kept(0) + kept(1) + kept(2), 768 - 2 * 8);
  EXPECT_NE(run.notes.at(0).find("layers.1.weight"), std::string::npos);
}

TEST(GlobalThreshold, GivesTiesToTheEarlierLayer) {
  PruneConfig prune{.pattern = Pattern::kUnstructured, .sparsity = 0.5};
  prune.allocation = Allocation::kGlobal;
  prune.min_density = 0.125;
  for (const float value : {0.F, 1.F}) {
    ToyRun run(OneShotConfig{}, prune, 0);
    for (size_t layer = 0; layer < 3; ++layer) fill(run.model.weight(layer).value(), value);
    run.schedule->begin();
    EXPECT_EQ(run.model.weight(0).mask()->kept_count(), 1024);
    EXPECT_EQ(run.model.weight(1).mask()->kept_count(), 384);
    EXPECT_EQ(run.model.weight(2).mask()->kept_count(), 128);
  }
}

TEST(Gradual, FollowsTheCubicCurve) {
  ToyRun run(GradualConfig{.cuts = 4, .ramp = 0.8}, {.pattern = Pattern::kUnstructured}, 10);
  run.schedule->begin();
  for (int64_t done = 1; done <= 10; ++done) {
    run.train_until(done);
    const int64_t cuts = std::min<int64_t>(done / 2, 4);
    const double expected = 0.75 * (1 - std::pow(1 - static_cast<double>(cuts) / 4, 3));
    EXPECT_NEAR(static_cast<double>(zero_count(run.model.weight(0).value())) / 1024, expected,
                1e-3);
  }
}

TEST(Gradual, GroupsTheRowsForItsLastCut) {
  // With no training between the cuts, the ramp should keep as much as one cut does.
  const auto kept_by = [](const ScheduleConfig& config) {
    ToyRun run(config, kPlain, 10);
    const Tensor scores = magnitude_scores(run.model.weight(0).value());
    run.schedule->begin();
    for (int64_t step = 0; step < 10; ++step) run.schedule->after_update(step);
    run.schedule->finish();
    return kept_share(scores, *run.model.weight(0).mask());
  };
  EXPECT_GT(kept_by(GradualConfig{.cuts = 10, .ramp = 1}), kept_by(OneShotConfig{}) - 1e-3);
}

TEST(Admm, WeighsItsPenaltyAsItsProjectionAndRenewsTheWeights) {
  Linear layer(4, 1, false);
  const Variable& w = layer.weights().front().item->variable();
  w.value().copy_from(Tensor::from<float>({4, 1, 1, 2}, {1, 4}));
  std::vector<float> gradient = {1, 3, 1, 3};
  const auto loss = [&](int64_t /*batch*/) { return dot(w, Tensor::from(gradient, {1, 4})); };
  Optimizer optimizer({}, layer.learned_variables());
  const auto admm =
      make_schedule(AdmmConfig{.interval = 1, .rho = 1},
                    {.pattern = Pattern::kUnstructured, .sparsity = 0.5, .score = Score::kGradient},
                    {layer, optimizer, 3, loss});
  admm->begin();
  // Z = (4, 0, 0, 2), and the squared sensitivities have the mean 5.
  dot(w, Tensor::zeros({1, 4})).backward();
  admm->before_update(0);
  EXPECT_TRUE(test::near(w.grad(), Tensor::from<float>({0, 9 / 5.F, 1 / 5.F, 0}, {1, 4})));

  gradient = {5, 3, 1, 7};
  admm->after_update(0);
  EXPECT_TRUE(test::near(admm->state().at("sensitivity.weight"),
                         Tensor::from<float>({2, 3, 1, 4}, {1, 4})));
}

TEST(Admm, AgreesWithAWorkedExample) {
  Linear layer(4, 1, false);
  const Variable& w = layer.weights().front().item->variable();
  w.value().copy_from(Tensor::from<float>({4, -3, 2, 1}, {1, 4}));
  Optimizer optimizer({.momentum = 0}, layer.learned_variables());
  const auto admm =
      make_schedule(AdmmConfig{.interval = 1, .rho = 0.5, .rho_growth = 2},
                    {.pattern = Pattern::kUnstructured, .sparsity = 0.5}, {layer, optimizer, 2});
  const auto is = [](const Tensor& actual, const std::vector<float>& expected) {
    return test::near(actual, Tensor::from(expected, {1, 4}));
  };
  // The loss has the constant gradient (1, -2, -1, 0), and the learning rate is 1.
  const auto step = [&](int64_t index) {
    optimizer.clear_gradients();
    dot(w, Tensor::from<float>({1, -2, -1, 0}, {1, 4})).backward();
    admm->before_update(index);
    optimizer.step(1);
    admm->after_update(index);
  };

  admm->begin();
  EXPECT_TRUE(is(admm->state().at("z.weight"), {4, -3, 0, 0}));
  step(0);  // The penalty adds 0.5 * (0, 0, 2, 1).
  EXPECT_TRUE(is(w.value(), {3, -1, 2, 0.5}));
  EXPECT_TRUE(is(admm->state().at("z.weight"), {3, 0, 2, 0}));
  EXPECT_TRUE(is(admm->state().at("u.weight"), {0, -0.5, 0, 0.25}));  // Halved as rho doubles.
  EXPECT_NEAR(admm->metrics().at("admm_residual"), std::sqrt(1.25 / 14.25), 1e-6);
  step(1);  // The penalty adds 1 * (0, -1.5, 0, 0.75).
  EXPECT_TRUE(is(w.value(), {2, 2.5, 3, -0.25}));
  EXPECT_TRUE(is(admm->state().at("z.weight"), {2, 0, 3, 0}));  // From W + U = (2, 2, 3, 0).
  EXPECT_TRUE(is(admm->state().at("u.weight"), {0, 1, 0, 0}));
  admm->finish();  // Cuts W, not Z.
  EXPECT_TRUE(is(w.value(), {0, 2.5, 3, 0}));
}

TEST(Admm, DrivesTheResidualDownAndBeatsOneCut) {
  ToyRun run(AdmmConfig{.rounds = 15, .rho = 0.02, .rho_growth = 1.3}, kPlain, 450);
  run.schedule->begin();
  const double first = run.schedule->metrics().at("admm_residual");
  run.train_until(450);
  EXPECT_LT(run.schedule->metrics().at("admm_residual"), first / 5);
  run.schedule->finish();

  ToyRun one_cut(OneShotConfig{}, kPlain, 450);
  one_cut.train_until(450);
  one_cut.schedule->begin();
  EXPECT_LT(run.loss(1000).value().item(), one_cut.loss(1000).value().item());
}

TEST(GrowAndPrune, EachStepHasOnePartitionDenseAndGrownWeightsLearn) {
  for (GrowAndPruneConfig config : {GrowAndPruneConfig{.interval = 4}, kParallel}) {
    config.partitions = {{"layers.2"}, {"layers.[01]"}};
    ToyRun run(config, kPlain, 18);
    run.schedule->begin();
    for (int64_t step = 0; step < 18; ++step) {
      const bool first_is_dense = step / 4 % 2 == 0;
      for (size_t layer = 0; layer < 3; ++layer) {
        EXPECT_EQ(run.model.weight(layer).mask() == nullptr, (layer == 2) == first_is_dense);
      }
      const Tensor& grown = run.model.weight(first_is_dense ? 2 : 0).value();
      if (step % 4 != 0) {
        EXPECT_LT(zero_count(grown), 512);
      } else if (step > 0) {
        EXPECT_EQ(zero_count(grown), 768);
      }
      EXPECT_EQ(run.optimizer.state().at("steps").to_vector<int64_t>().front(), step % 4);
      EXPECT_EQ(run.schedule->rate_window(step).first, step / 4 * 4);
      EXPECT_EQ(run.schedule->rate_window(step).length, step < 16 ? 4 : 2);
      run.train_until(step + 1);
    }
  }
}

TEST(GrowAndPrune, WithoutARestartAGrownWeightsFirstStepIsAsLongAsTheRate) {
  ToyRun run(GrowAndPruneConfig{.interval = 300, .restart = false}, kPlain, 900);
  run.schedule->begin();
  run.train_until(300);
  const std::vector<float> before = run.model.weight(1).value().to_vector();
  run.train_until(301);
  const std::vector<float> after = run.model.weight(1).value().to_vector();
  float longest = 0;
  for (size_t i = 0; i < before.size(); ++i) {
    if (before[i] == 0) longest = std::max(longest, std::abs(after[i]));
  }
  EXPECT_NEAR(longest, 0.005, 1e-5);
}

TEST(GrowAndPrune, ParallelCopiesStartAlikeAndEachGivesItsOwnTensors) {
  const auto biases = [](const ToyRun& run) {
    const WeightFile state = state_of(run.model);
    std::vector<std::vector<float>> values;
    for (const char* name : {"layers.0.bias", "layers.1.bias", "layers.2.bias", "head.bias"}) {
      values.push_back(state.tensors.at(name).to_vector());
    }
    return values;
  };
  ToyRun run(kParallel, kPlain, 13);
  run.schedule->begin();
  const auto start = biases(run);
  auto expected = start;
  for (int64_t copy = 0; copy < 3; ++copy) {
    EXPECT_EQ(biases(run), start);
    // A stage that ends with this copy's last step shows what the copy has learned.
    ToyRun ending(kParallel, kPlain, 4 * copy + 4);
    ending.resume_from(run);
    ending.train_until(4 * copy + 4);
    expected[copy] = biases(ending)[copy];
    expected[3] = biases(ending)[3];  // The head belongs to the last partition.
    EXPECT_NE(expected[copy], start[copy]);
    run.train_until(4 * copy + 4);
  }
  EXPECT_EQ(biases(run), expected);
}

TEST(GrowAndPrune, AReconstructedBiasBelongsToThePartitionOfItsWeight) {
  const Lstm layer(8, 8, Init::uniform(0.1));
  const GrowAndPruneConfig config{.partition_count = 2};
  const auto owners =
      prune::tensor_owners(config, PruneMethod::kReconstruct, make_plan(layer, kPlain), layer);
  EXPECT_EQ(owners.at("bias_ih_l0"), 0);
  EXPECT_EQ(owners.at("bias_hh_l0"), 1);
}

TEST(GrowAndPrune, BalancesPartitionsBySize) {
  const PrunePlan plan = make_plan({{"a", {}, {8, 8}},
                                    {"b", {}, {8, 8}},
                                    {"c", {}, {8, 16}},
                                    {"d", {}, {8, 30}},
                                    {"e", {}, {8, 34}}},
                                   kPlain);
  EXPECT_EQ(describe_schedule(GrowAndPruneConfig{.rounds = 2}, plan, 60),
            (std::vector<std::string>{"6 cyclic phases of 10 steps, each with one partition dense",
                                      "partition 1: a to c (3 layers)", "partition 2: d",
                                      "partition 3: e"}));
}

}  // namespace
}  // namespace shflbw
