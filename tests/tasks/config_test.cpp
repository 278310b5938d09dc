#include <cmath>
#include <cstdlib>

#include <gtest/gtest.h>

#include <shflbw/core/error.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/train/plan/run_config.h>

#include "support/files.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using Overrides = std::vector<std::string>;

/// Two lines, so that a test's own text starts on line 3.
constexpr const char* kConfigStart = "model: {type: resnet}\ndata: {type: idx}\n";

RunConfig read_text(const std::string& text, const Overrides& overrides = {}) {
  return read_run_config(Config::parse(kConfigStart + text, "a.yaml", overrides));
}

void expect_faults(const std::string& text, const std::vector<std::string>& parts,
                   const Overrides& overrides = {}) {
  const std::string message = test::input_error([&] { read_text(text, overrides); });
  for (const std::string& part : parts) EXPECT_PRED_FORMAT2(testing::IsSubstring, part, message);
}

TEST(Config, NumbersAreDecimal) {
  const RunConfig run = read_text(R"(
optimizer: {lr: 1e-4}
prune: {sparsity: 85%}
stages: [{type: train, steps: 1e3}, {type: train, epochs: 010}, {type: train, steps: 10_000}])");
  EXPECT_EQ(run.stages[0].update.learning_rate, 0.0001);
  EXPECT_EQ(run.stages[0].prune.sparsity, 0.85);
  EXPECT_EQ(run.stages[0].steps, 1000);
  EXPECT_EQ(run.stages[1].epochs, 10);
  EXPECT_EQ(run.stages[2].steps, 10000);
  for (const char* bad : {"", "nan", "inf", "0x10", "1e999", "1 2", "--1", "+-1", "_1"}) {
    EXPECT_FALSE(parse_number(bad)) << bad;
  }
  EXPECT_FALSE(parse_integer("1.5"));
  EXPECT_FALSE(parse_integer("1e30"));
}

TEST(Config, ListsAllFaultsWithFileLineAndKey) {
  expect_faults(R"(optimizer:
  lr: .nan
  type: adma
prune:
  sparsity: 0,8
  sparsty: 0.9
  vector: 8
  vector: 16
stages:
  - {type: train, lr: 0.1})",
                {"8 faults", "--set: 'data.batch_size' must be a whole number from 1",
                 "a.yaml:4: 'optimizer.lr' must be a number above 0, not '.nan'",
                 "a.yaml:5: 'optimizer.type'", "did you mean 'adam'", "a.yaml:7: 'prune.sparsity'",
                 "a.yaml:8: unknown key 'prune.sparsty'; did you mean 'sparsity'?",
                 "'vector' is given twice, on line 9 and line 10",
                 "a.yaml:12: 'stages.0.epochs' or 'steps' is required",
                 "did you mean 'stages.0.optimizer.lr'?"},
                {"data.batch_size=-1"});
}

TEST(Config, ExplainsCommonSlips) {
  expect_faults("prune: {sparsity: 85}", {"did you mean 0.85 or 85%?"});
  expect_faults("prune: {sparsity: 1}", {"below 1"});
  expect_faults("prune: {sparsity: -0.1}", {"at least 0"});
  expect_faults("prune: {sparsity: 0,8}", {"not a comma"});
  expect_faults("optimizer: {lr:0.1}", {"a space must follow the colon"});
  expect_faults("optimizer: adam", {"'optimizer' must be a mapping"});
  expect_faults("prune: {layers: [{match: *.conv1}]}", {"a.yaml:3", "quote a glob"});
  expect_faults("stages: {type: train}", {"'stages' must be a list"});
  expect_faults("stages: [{type: train, epochs: 1, steps: 2}]", {"together with 'epochs'"});
  expect_faults("stages: [{type: train, epochs: 1, rho: 2}]", {"unknown key 'stages.0.rho'"});
  expect_faults("seed: [1", {"not valid YAML"});
  expect_faults("---\nseed: 2", {"one YAML document"});
  expect_faults("optimzer: &fast {lr: 1}", {"did you mean 'optimizer'?"});
}

TEST(Config, TakesLenientNamesAnchorsAndMergeKeys) {
  const RunConfig run = read_text(R"(
fast: &fast {type: Adam, lr: 0.5, eps: 1e-3}
x-notes: {slow: &slow {lr: 0.25, weight_decay: 0.125}}
prune: {pattern: Shfl_BW}
stages:
  - &first {type: Grow-And-Prune, epochs: 2, optimizer: {eps: 1e-6, <<: [*slow, *fast]}}
  - {<<: *first, epochs: 3, partitions: [[layer1, layer2], layer3]})");
  const StageConfig& stage = run.stages.at(1);
  EXPECT_EQ(stage.epochs, 3);
  EXPECT_EQ(stage.update.optimizer.kind, OptimizerConfig::Kind::kAdam);
  EXPECT_EQ(stage.update.learning_rate, 0.25);
  EXPECT_EQ(stage.update.optimizer.epsilon, 1e-6);
  const std::vector<std::vector<std::string>> partitions = {{"layer1", "layer2"}, {"layer3"}};
  EXPECT_EQ(std::get<GrowAndPruneConfig>(stage.schedule.value()).partitions, partitions);
}

TEST(Config, SetChangesAppendsReplacesAndRemoves) {
  const std::string text = "seed: 5\nstages: [{type: train, epochs: 9}]";
  EXPECT_EQ(read_text(text, {"stages.0.epochs=1"}).stages[0].epochs, 1);
  EXPECT_EQ(read_text(text, {"stages.0.steps=4"}).stages[0].epochs, 0);
  EXPECT_EQ(read_text(text, {"stages.1.type=prune"}).stages.size(), 2);
  EXPECT_EQ(read_text(text, {"stages=[{type: prune}]"}).stages[0].type, "prune");
  EXPECT_EQ(read_text(text, {"seed=null"}).seed, 1);
  EXPECT_EQ(read_text(text, {"prune.layers.0.match=*.fc1"}).stages[0].prune.layers.at(0).match,
            "*.fc1");
  expect_faults(text, {"list of 1"}, {"stages.2.epochs=1"});
  expect_faults(text, {"KEY=VALUE"}, {"seed"});
  expect_faults(text, {"single value"}, {"seed.x=1"});
  expect_faults(text, {"--set: unknown key 'sparsity'; did you mean 'prune.sparsity'"},
                {"sparsity=0.5"});
}

TEST(Config, PathsAreRelativeToWhereTheyWereWritten) {
  const test::TempDir folder;
  const fs::path file = folder.write("sub/a.yaml", "a: ../dé jà/x\nb: ~/y\n");
  const Config config = Config::load(file, {"c=z #1"});
  EXPECT_EQ(config.root().path("a"), folder / "dé jà/x");
  EXPECT_EQ(config.root().path("c"), fs::current_path() / "z #1");
  EXPECT_EQ(config.root().path("absent"), fs::path());
  if (const char* home = std::getenv("HOME")) {
    EXPECT_EQ(config.root().path("b"), fs::path(home) / "y");
  }
}

TEST(Config, ReadsTheEncodingsThatEditorsSave) {
  const test::TempDir folder;
  const std::string text = "a: 1\r\nb: two\r\n";
  std::string utf16 = "\xFF\xFE";
  for (const char letter : text) utf16 += {letter, '\0'};
  for (const std::string& bytes :
       {text, "\xEF\xBB\xBF" + text, utf16, std::string("a: 1\rb: two\r")}) {
    const Config config = Config::load(folder.write("a.yaml", bytes));
    EXPECT_EQ(config.values(), (std::map<std::string, std::string>{{"a", "1"}, {"b", "two"}}));
  }
  EXPECT_THROW(Config::load(folder.write("a.yaml", "a: caf\xE9\n")), InputError);
}

TEST(Config, RefusesWhatPassesTheLimits) {
  expect_faults("a: " + std::string(10'000, '['), {"nested more than"});
  expect_faults("a: &a [*a]", {"holds it"});
  expect_faults("#" + std::string(4 << 20, 'x'), {"at most 4 MiB"});
  std::string aliases = "a: &a [0, 0, 0, 0]\n";
  for (char name = 'b'; name <= 'z'; ++name) {
    const std::string previous = {'*', static_cast<char>(name - 1), ' ', ','};
    aliases += {name, ':', ' ', '&', name, ' ', '['};
    for (int i = 0; i < 4; ++i) aliases += previous;
    aliases += "]\n";
  }
  expect_faults(aliases, {"with aliases expanded"});
  EXPECT_THROW(Config::parse(",", "a.yaml"), InputError);
}

TEST(Config, DamagedTextIsReadOrRefusedAsBadInput) {
  const std::string whole =
      kConfigStart + std::string(R"(optimizer: &o {type: adam, betas: [0.9, 0.98]}
prune: {layers: [{match: "a*", sparsity: 50%}]}
stages:
  - {type: admm, epochs: 2, optimizer: {<<: *o}}
  - type: grow_and_prune
    steps: 1e3
)");
  const std::string letters = "[]{}&*:,-?|>\"'#!%\n\t 0e.\\";
  Random random(1);
  int refused = 0;
  for (int round = 0; round < 1000; ++round) {
    std::string text = whole;
    for (int64_t edits = 1 + random.below(3); edits > 0; --edits) {
      text.replace(random.below(std::ssize(text)), random.below(3), 1,
                   letters[random.below(std::ssize(letters))]);
    }
    try {
      read_run_config(Config::parse(text, "a.yaml"));
    } catch (const InputError&) {
      ++refused;
    }
  }
  EXPECT_GT(refused, 500);
}

TEST(Json, KeepsTextAsTextAndStaysValid) {
  const std::string name = "<script>a\"b\\\n\xE2\x80\xA8";
  const Json json = Json::object({{name, name}, {"bytes", "caf\xE9"}, {"nan", std::nan("")}});
  const JsonValue read = JsonValue::parse(json.pretty(), "the output");
  EXPECT_EQ(read[name].text(), name);
  EXPECT_EQ(read["bytes"].text(), "caf\xEF\xBF\xBD");
  EXPECT_FALSE(read.has("nan"));
  const Json nested = Json::object({{"a", std::vector{Json::object({{"b", name}})}}});
  EXPECT_EQ(Config::parse(nested.yaml(), "yaml").values().at("a.0.b"), name);
}

TEST(NearNames, RanksByDistanceAndOmitsStrangers) {
  const std::vector<std::string> known = {"momentum", "epochs", "every_epochs", "lr"};
  EXPECT_EQ(near_names("epoch", known), (std::vector<std::string>{"epochs", "every_epochs"}));
  EXPECT_EQ(did_you_mean("Momentmu", known), "; did you mean 'momentum'?");
  EXPECT_EQ(did_you_mean("width", known), "");
}

}  // namespace
}  // namespace shflbw
