// `run` from a config to its folder, and the command line around it.

#include <algorithm>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/ops/in_place.h>

#include "support/compare.h"
#include "tiny_runs.h"

namespace shflbw::test {
namespace {

using RunCommandTest = TinyRuns;

TEST_F(RunCommandTest, TrainsPrunesExportsAndScores) {
  const Outcome outcome = run("out", {"evaluate.speed=true"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  expect_contains(outcome.out, "50.0% counted (50.0% asked)");
  expect_contains(outcome.out, "Left dense: conv1.weight, fc.weight.");
  expect_contains(outcome.out, "whole model");
  expect_contains(outcome.err, "[1/3 train] step 18/18  loss ");
  EXPECT_EQ(outcome.err.find_first_of("\r\x1b"), std::string::npos);

  const JsonValue result = JsonValue::parse(bytes("out/summary.json"), "summary.json");
  EXPECT_EQ(result["metric"].text(), "top1");
  EXPECT_EQ(result["split"].text(), "test");
  EXPECT_GT(result["dense"].number(), 60);
  EXPECT_GT(result["sparse"].number(), 60);
  EXPECT_EQ(result["sparse"].number(), result["masked"].number());
  EXPECT_EQ(result["sparsity"].number(), 0.5);
  EXPECT_GT(result["speedup"]["layers"].number(), 0);
  EXPECT_GT(result["speedup"]["model"].number(), 0);
  for (const auto& [file, key] : {std::pair{"dense", "dense"}, {"model", "sparse"}}) {
    const std::string model = path(std::string("out/") + file + ".safetensors");
    const JsonValue scores = run_shflbw({"eval", model, "--data", path("data"), "--json"}).json();
    EXPECT_EQ(scores["top1"].number(), result[key].number());
    EXPECT_EQ(scores["count"].integer(), 21);
  }
  EXPECT_EQ(checkpoints("out").size(), 2);
}

TEST_F(RunCommandTest, TheResolvedConfigRepeatsTheRun) {
  summary("first", {"seed=7", "stages.2.optimizer.lr=0.01"});
  config = "first/config";
  summary("second");
  EXPECT_EQ(bytes("first/config.yaml"), bytes("second/config.yaml"));
  EXPECT_TRUE(bytes("first/model.safetensors") == bytes("second/model.safetensors"));
  summary("third", {"seed=8"});
  EXPECT_FALSE(bytes("first/model.safetensors") == bytes("third/model.safetensors"));
}

TEST_F(RunCommandTest, StartsFromTheDenseOrTheSparseModelOfAnotherRun) {
  const JsonValue dense = summary("dense", {"stages=[{type: train, epochs: 2}]"});
  EXPECT_FALSE(dense.has("sparse"));
  EXPECT_TRUE(read_weight_file(path("dense/model.safetensors")).masks.empty());

  const JsonValue cut = summary(
      "cut", {"model.init=" + path("dense/dense.safetensors").string(), "stages=[{type: prune}]"});
  EXPECT_EQ(cut["dense"].number(), dense["dense"].number());

  const JsonValue tuned = summary("tuned", {"model.init=" + path("cut/model.safetensors").string(),
                                            "stages=[{type: finetune, steps: 3}]"});
  EXPECT_FALSE(tuned.has("dense"));
  EXPECT_EQ(tuned["sparsity"].number(), 0.5);
  EXPECT_TRUE(read_weight_file(path("tuned/model.safetensors")).masks ==
              read_weight_file(path("cut/model.safetensors")).masks);
}

// scripts/quickstart.sh relies on it.
TEST_F(RunCommandTest, TheLastOutFolderWins) {
  Arguments words = arguments("first", {"stages=[{type: train, steps: 1}]"});
  words.insert(words.end(), {"-o", path("second").string()});
  EXPECT_EQ(run_shflbw(words).status, 0);
  EXPECT_TRUE(exists(path("second/summary.json")));
  EXPECT_FALSE(exists(path("first")));
}

TEST_F(RunCommandTest, CanLeaveTheTestSplitUnseen) {
  const Outcome outcome = run("out", {"evaluate.test=false", "--json"});
  EXPECT_EQ(outcome.json()["split"].text(), "validation");
  EXPECT_EQ(outcome.json()["details"]["sparse"]["count"].integer(), 16);
  EXPECT_EQ(outcome.err.find("Test "), std::string::npos);
}

TEST_F(RunCommandTest, BaselinePatternsSayThatTheyRunMasked) {
  expect_contains(run("out", {"prune.pattern=2:4"}).out, "they run masked");
}

TEST_F(RunCommandTest, SparsityZeroPrunesNothingUnderTwoOfFour) {
  expect_contains(run("out", {"prune.pattern=2:4", "prune.sparsity=0"}).out, "Nothing is pruned");
}

TEST_F(RunCommandTest, StagesOverrideTheRateAndThePruneSettings) {
  const JsonValue result =
      summary("out", {"optimizer.schedule=constant",
                      "stages=[{type: train, steps: 4, optimizer: {lr: 0.02, warmup_share: 50%}},"
                      "{type: prune, prune: {sparsity: 75%}}, {type: finetune, steps: 1}]"});
  std::vector<double> rates;
  for (const JsonValue& line : records("out", "train")) rates.push_back(line["lr"].number());
  EXPECT_EQ(rates, (std::vector{0.01, 0.02, 0.02, 0.02, 0.05}));
  EXPECT_EQ(result["sparsity"].number(), 0.75);
}

TEST_F(RunCommandTest, KeepsTheBestEpoch) {
  // A rate that goes on rising until it does harm.
  summary("out", {"stages=[{type: train, epochs: 6}]", "validation.keep=best",
                  "optimizer={type: adam, lr: 20, warmup_share: 1, warmup_curve: exponential}"});
  std::vector<double> losses;
  for (const JsonValue& line : records("out", "validation"))
    losses.push_back(line["loss"].number());
  ASSERT_EQ(losses.size(), 7) << "six epochs, and then the kept weights";
  EXPECT_EQ(losses.back(), *std::min_element(losses.begin(), losses.end() - 1));
  EXPECT_LT(losses.back(), losses[5]);
}

TEST_F(RunCommandTest, AveragesTheLastEpochs) {
  const std::string stages = "stages=[{type: train, epochs: 3}]";
  summary("plain", {stages, "checkpoint={every_steps: 6, keep: 2}"});
  summary("averaged", {stages, "validation={keep: average, average_epochs: 2}"});
  const WeightFile second = read_weight_file(checkpoints("plain").at(0));
  const WeightFile third = read_weight_file(checkpoints("plain").at(1));
  for (const auto& [name, mean] : read_weight_file(path("averaged/model.safetensors")).tensors) {
    add_scaled(second.tensors.at(name), third.tensors.at(name));
    scale(second.tensors.at(name), 0.5);
    EXPECT_TRUE(near(mean, second.tensors.at(name), 1e-7)) << name;
  }
}

TEST_F(RunCommandTest, DistillsOnlyAfterTheDenseStages) {
  summary("plain");
  summary("taught", {"loss.distill=0.5"});
  EXPECT_TRUE(bytes("plain/dense.safetensors") == bytes("taught/dense.safetensors"));
  EXPECT_FALSE(bytes("plain/model.safetensors") == bytes("taught/model.safetensors"));
  expect_failure(run("none", {"loss.distill=0.5", "stages=[{type: gradual, steps: 20}]"}), 2,
                 "needs a dense model");
}

TEST_F(RunCommandTest, AStageCanTrainWithoutTheModelsDropout) {
  config = "text";
  const auto weights = [&](const std::string& out, const Arguments& settings) {
    summary(out, settings);
    return read_weight_file(path(out + "/model.safetensors"))
        .tensors.at("encoder.layers.0.fc1.weight");
  };
  const Tensor without = weights("none", {"model.dropout=0"});
  EXPECT_TRUE(
      identical(weights("off", {"model.dropout=0.3", "stages.0.loss.dropout=false"}), without));
  EXPECT_FALSE(identical(weights("on", {"model.dropout=0.3"}), without));
}

TEST_F(RunCommandTest, DivergenceNamesTheStepAndSparesTheLastGoodCheckpoint) {
  const Outcome outcome = run("out", {"checkpoint={every_steps: 1, keep: 1}",
                                      "stages.2.optimizer={lr: 1e38, weight_decay: 1e6}"});
  expect_failure(outcome, 1, "NaN or infinite at step 1 of stage 3/3 finetune");
  ASSERT_EQ(checkpoints("out").size(), 1);
  expect_contains(outcome.err, checkpoints("out").front());
  for (const auto& [name, tensor] : read_weight_file(checkpoints("out").front()).tensors) {
    EXPECT_TRUE(near(tensor, tensor)) << name << " holds NaN";
  }
  expect_failure(run("loss", {"optimizer.lr=1e30"}), 1, "the loss became NaN");
}

TEST_F(RunCommandTest, FaultsAreFoundBeforeAnythingIsWritten) {
  expect_failure(run("out", {"prune.layers=[{match: layer1.0.cnov1}]"}), 2, "layer1.0.conv1");
  expect_failure(run("out", {"data.validation=0", "validation.keep=best"}), 2, "validation data");
  expect_failure(run("out", {"stages=[{type: admm, steps: 9, validation: {keep: average}}]"}), 2,
                 "while masks change");
  expect_failure(run("out", {"stages=[]"}), 2, "'stages' is required");
  expect_failure(run("out", {"model.init=absent.pt"}), 2, "absent.pt");
  EXPECT_FALSE(exists(path("out")));
}

TEST_F(RunCommandTest, DryRunPrintsThePlanAndWritesNothing) {
  const JsonValue plan = run("out", {"--dry-run", "--json", "optimizer.accumulate=4"}).json();
  EXPECT_EQ(plan["steps"].integer(), 5 * 2);
  EXPECT_EQ(plan["stages"].items().size(), 3);
  EXPECT_TRUE(plan["layers"].items().front().has("dense_reason"));
  EXPECT_EQ(plan["layers"].items().at(1)["sparsity"].number(), 0.5);
  EXPECT_GT(plan["memory_bytes"].integer(), 3 * 4 * plan["parameters"].integer());
  expect_contains(run("out", {"--dry-run"}).out, "Memory: about");
  EXPECT_FALSE(exists(path("out")));
}

TEST_F(RunCommandTest, TheReportIsSelfContainedAndKeepsNamesAsText) {
  const std::string name = "<script>a\"b";
  folder.write(name + ".txt", "x\ny\nz\n");
  summary(name, {"data.class_names=" + path(name + ".txt").string(),
                 "stages.1={type: admm, steps: 6, rounds: 2}"});
  const std::string page = bytes(name + "/report.html");
  expect_contains(page, "Run &#60;script&#62;a&#34;b");
  for (const char* part : {"ADMM residual", "Grouped order", "layer2.0.conv2.weight"}) {
    expect_contains(page, part);
  }
  for (const char* part : {"<script", "src=", "href="}) {
    EXPECT_EQ(page.find(part, page.find("<body>")), std::string::npos) << part;
  }
}

TEST(CommandLine, MisuseGivesStatus2AndASuggestion) {
  expect_failure(run_shflbw({}), 2, "Commands:");
  expect_failure(run_shflbw({"evla"}), 2, "did you mean 'eval'?");
  expect_failure(run_shflbw({"run", "a.yaml", "--resmue"}), 2, "did you mean '--resume'?");
  expect_failure(run_shflbw({"run", "a.yaml", "b.yaml"}), 2, "unexpected argument 'b.yaml'");
  expect_failure(run_shflbw({"run"}), 2, "CONFIG is required");
  expect_failure(run_shflbw({"run", "a.yaml", "--threads", "0"}), 2, "--threads must be a whole");
  expect_failure(run_shflbw({"eval", "m", "--kernels", "fast"}), 2, "'sparse', 'dense' or 'auto'");
  expect_failure(run_shflbw({"run", "--set", "seed=1", "absent.yaml"}), 2, "absent.yaml");
}

TEST(CommandLine, TheProgramPrintsHelpAndItsVersion) {
  const Outcome help = Program({"run", "--help"}).wait();
  EXPECT_EQ(help.status, 0);
  expect_contains(help.out, "--dry-run");
  expect_contains(Program({"--version"}).wait().out, "shflbw 0.");
  EXPECT_EQ(Program({"eval", "absent.safetensors"}).wait().status, 2);
}

}  // namespace
}  // namespace shflbw::test
