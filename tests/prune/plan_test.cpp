#include <gtest/gtest.h>

#include <shflbw/layers/linear.h>
#include <shflbw/layers/lstm.h>
#include <shflbw/prune/plan.h>

#include "support/files.h"

namespace shflbw {
namespace {

std::vector<PrunableLayer> example_layers() {
  return {{"embed.weight", {"output.weight"}, {100, 16}, false},
          {"encoder.0.fc1.weight", {}, {64, 16}},
          {"encoder.0.fc2.weight", {}, {16, 64}},
          {"encoder.10.fc1.weight", {}, {64, 16}},
          {"odd[0].weight", {}, {8, 8}}};
}

std::vector<double> planned_sparsities(std::vector<LayerRule> rules) {
  std::vector<double> sparsities;
  for (const PlannedLayer& layer :
       make_plan(example_layers(), {.sparsity = 0.8, .layers = std::move(rules)})) {
    EXPECT_EQ(layer.is_pruned(), layer.dense_reason.empty());
    sparsities.push_back(layer.spec.sparsity);
  }
  return sparsities;
}

::testing::AssertionResult refused_with(const PruneConfig& config, const std::string& words) {
  const std::string message = test::input_error([&] { make_plan(example_layers(), config); });
  if (message.find(words) != std::string::npos) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << message;
}

using Sparsities = std::vector<double>;

TEST(Plan, RulesMatchNamesModulesAndGlobsAndTheLastWins) {
  EXPECT_EQ(planned_sparsities({}), (Sparsities{0, 0.8, 0.8, 0.8, 0.8}));
  EXPECT_EQ(planned_sparsities({{"encoder.*", 0.5}, {"*.fc2", 0}}),
            (Sparsities{0, 0.5, 0, 0.5, 0.8}));
  EXPECT_EQ(planned_sparsities({{"*.fc2", 0}, {"encoder.0", 0.5}}),
            (Sparsities{0, 0.5, 0.5, 0.8, 0.8}));
  EXPECT_EQ(planned_sparsities({{"odd[0].weight", 0.5}}), (Sparsities{0, 0.8, 0.8, 0.8, 0.5}));
}

TEST(Plan, EachSettingComesFromTheLastRuleThatGivesIt) {
  const PrunePlan plan =
      make_plan(example_layers(),
                {.layers = {{"encoder", 0.5, Pattern::kBlock}, {.match = "*.fc1", .vector = 8}}});
  EXPECT_EQ(plan[1].spec.sparsity, 0.5);
  EXPECT_EQ(plan[1].spec.pattern, Pattern::kBlock);
  EXPECT_EQ(plan[1].spec.vector, 8);
  EXPECT_EQ(plan[2].spec.vector, 32);
}

TEST(Plan, ALayerThatIsDenseByDefaultMustBeSingledOutUnderAnyOfItsNames) {
  EXPECT_EQ(planned_sparsities({{"*", 0.5}})[0], 0);
  EXPECT_EQ(planned_sparsities({{"embed"}})[0], 0.8);
  EXPECT_EQ(planned_sparsities({{"output.*", 0.5}})[0], 0.5);
}

TEST(Plan, ALayerWithItsOwnSparsityStaysOutOfTheGlobalThreshold) {
  const PrunePlan plan =
      make_plan(example_layers(), {.layers = {{"*.fc2", 0.5}}, .allocation = Allocation::kGlobal});
  EXPECT_TRUE(plan[1].shares_threshold);
  EXPECT_FALSE(plan[2].shares_threshold);
}

TEST(Plan, RefusesWithAFix) {
  EXPECT_TRUE(refused_with({.layers = {{"encodr.*", 0.5}}}, "'encoder.*'"));
  EXPECT_TRUE(refused_with({.layers = {{"encoder.0.fc3.weight"}}}, "'encoder.0.fc1.weight'"));
  EXPECT_TRUE(refused_with({.sparsity = 85}, "0.85"));
  EXPECT_TRUE(refused_with({.sparsity = 1}, "below 1"));
  EXPECT_TRUE(refused_with({.layers = {{"encoder", -0.1}}}, "rule 'encoder'"));
  EXPECT_TRUE(refused_with({.vector = 0}, "vector"));
  EXPECT_TRUE(refused_with({.pattern = Pattern::kTwoOfFour, .sparsity = 0.8}, "set 0.5"));
  EXPECT_TRUE(refused_with({.layers = {{"*", 0}}}, "nothing would be pruned"));
}

TEST(Plan, SparsityZeroIsDense) {
  for (const PlannedLayer& layer : make_plan(example_layers(), {.sparsity = 0})) {
    EXPECT_FALSE(layer.is_pruned());
  }
}

TEST(Plan, CoversBothMatricesOfEachLstmDirectionAndATiedWeightOnce) {
  struct Network : Module {
    Network() {
      const auto tied = std::make_shared<Weight>(Shape{8, 8}, Init::uniform(1));
      add_child<Linear>("first", tied, std::nullopt);
      add_child<Linear>("second", tied, std::nullopt);
      add_child<Lstm>("rnn", 8, 8, Init::uniform(1), true);
    }
  };
  std::vector<std::string> pruned;
  for (const PlannedLayer& layer : make_plan(Network(), {})) {
    if (layer.is_pruned()) pruned.push_back(layer.name);
  }
  EXPECT_EQ(pruned,
            (std::vector<std::string>{"first.weight", "rnn.weight_ih_l0", "rnn.weight_hh_l0",
                                      "rnn.weight_ih_l0_reverse", "rnn.weight_hh_l0_reverse"}));
}

}  // namespace
}  // namespace shflbw
