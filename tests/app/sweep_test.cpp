#include <algorithm>
#include <cmath>

#include <gtest/gtest.h>

#include "tiny_runs.h"

namespace shflbw::test {
namespace {

class Sweep : public TinyRuns {
 protected:
  static constexpr const char* kStages =
      "stages=[{type: train, steps: 8}, {type: grow_and_prune, steps: 4, partitions: 2}, "
      "{type: finetune, steps: 2, optimizer: {lr: 0.01}}]";

  Outcome sweep(const std::string& grids, Arguments more = {}) const {
    more.insert(more.begin(), {kStages, "--json", "evaluate.speed=false", "sweep=" + grids});
    Arguments line = arguments("out", more);
    line.front() = "sweep";
    return run_shflbw(line);
  }

  JsonValue cell_summary(const std::string& cell) const {
    return JsonValue::parse(bytes("out/" + cell + "/summary.json"), cell);
  }
};

TEST_F(Sweep, TrainsTheDenseModelOnceAndAveragesOverSeeds) {
  const Outcome outcome = sweep(
      "{pattern: [vector, shfl-bw], search: [kmeans, refined], vector: 4, sparsity: [0, 50%], "
      "seed: [1, 2]}");
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const std::vector<JsonValue> rows = outcome.json()["rows"].items();
  ASSERT_EQ(rows.size(), 4);
  EXPECT_EQ(rows[0]["pattern"].text(), "dense");
  EXPECT_FALSE(rows[1].has("search"));
  EXPECT_EQ(outcome.json()["dense"].number(), cell_summary("dense")["dense"].number());

  const JsonValue first = cell_summary("shfl-bw_V4_kmeans_s50_seed1");
  const double second = cell_summary("shfl-bw_V4_kmeans_s50_seed2")["sparse"].number();
  EXPECT_NEAR(rows[2]["score"].number(), (first["sparse"].number() + second) / 2, 1e-9);
  EXPECT_NEAR(rows[2]["deviation"].number(),
              std::abs(first["sparse"].number() - second) / std::sqrt(2), 1e-9);
  EXPECT_NEAR(first["sparsity"].number(), 0.5, 0.02);
  // The dense row has the same budget as the others, and none repeats the first stage.
  EXPECT_EQ(first["steps"].integer(), 6);
  EXPECT_EQ(cell_summary("dense_s0_seed1")["steps"].integer(), 6);
  EXPECT_NE(bytes("out/dense_s0_seed1/model.safetensors"), bytes("out/dense/model.safetensors"));

  EXPECT_EQ(std::ranges::count(bytes("out/results.csv"), '\n'), 1 + 8);
  expect_contains(bytes("out/results.md"), "| shfl-bw V=4 refined | 50% | 2 |");
}

TEST_F(Sweep, ACellThatARulePrunesIsNotCalledDense) {
  const Outcome outcome = sweep("{pattern: vector, vector: 4, sparsity: 0}",
                                {"prune.layers=[{match: 'layer*', sparsity: 0.5}]"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const JsonValue row = outcome.json()["rows"].items().at(0);
  EXPECT_EQ(row["pattern"].text(), "vector");
  EXPECT_EQ(row["score"].number(), cell_summary("vector_V4_s0_seed1")["sparse"].number());
}

TEST_F(Sweep, SkipsFinishedCellsAndRefusesChangedOnes) {
  ASSERT_EQ(sweep("{pattern: vector, vector: 4, sparsity: 0.5}").status, 0);
  const auto written = last_write_time(path("out/vector_V4_s50_seed1/model.safetensors"));
  const std::string larger = "{pattern: vector, vector: 4, sparsity: [0.5, 0.75]}";
  const std::vector<JsonValue> runs = sweep(larger, {"--dry-run"}).json()["runs"].items();
  ASSERT_EQ(runs.size(), 3);
  EXPECT_TRUE(runs[1]["finished"].boolean());
  EXPECT_FALSE(runs[2]["finished"].boolean());

  EXPECT_EQ(sweep(larger).json()["rows"].items().size(), 2);
  EXPECT_EQ(last_write_time(path("out/vector_V4_s50_seed1/model.safetensors")), written);
  expect_failure(sweep(larger, {"prune.refit=true"}), 2, "prune.refit");
}

TEST_F(Sweep, GoesOnPastACellThatDivergesAndPlotsTheRest) {
  const Outcome outcome = sweep(
      "[{name: wild, set: [stages.2.optimizer.lr=1e30]}, {name: calm, set: "
      "[evaluate.speed=true]}]");
  expect_failure(outcome, 1, "1 of 2 runs failed");
  EXPECT_EQ(bytes("out/results.csv").find("wild"), std::string::npos);
  expect_contains(bytes("out/tradeoff.svg"), ">calm shfl-bw");
}

TEST_F(Sweep, FindsFaultsInAnyCellBeforeTraining) {
  expect_failure(sweep("[{sparsity: 0.5}, {sparsity: [0.6, 85]}]"), 2, "in grid 2 of 'sweep'");
  expect_failure(sweep("{patern: block}"), 2, "pattern");
  expect_failure(sweep("{name: ../up}"), 2, "must be up to 40 letters");
  expect_failure(sweep("[{seed: 1}, {set: [prune.refit=true]}]"), 2, "give each grid a 'name'");
  expect_failure(sweep("null"), 2, "'sweep' is required");
  expect_failure(sweep("{seed: 1}", {"stages=[{type: train, steps: 1}]"}), 2,
                 "a stage that prunes");
  EXPECT_FALSE(exists(path("out")));
}

}  // namespace
}  // namespace shflbw::test
