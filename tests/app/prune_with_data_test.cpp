// `shflbw prune` with examples to reconstruct from.

#include <fmt/core.h>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/ops/in_place.h>

#include "tiny_runs.h"

namespace shflbw::test {
namespace {

/// On the trained models among the fixtures of the first release.
class PruneWithData : public ::testing::Test {
 protected:
  static std::string data(const std::string& name = "") { return fixture("version1/data") / name; }

  /// The stored model without its masks.
  std::string dense_model(const std::string& family) const {
    WeightFile file = read_weight_file(fixture("version1/runs") / family / "model.safetensors");
    file.masks.clear();
    write_weight_file(folder / family, file);
    return folder / family;
  }

  Outcome prune(const std::string& family, Arguments more) const {
    more.insert(more.begin(), {"prune", dense_model(family), "-o", output, "--sparsity", "40%",
                               "--vector", "4", "--threads", "1"});
    return run_shflbw(more);
  }

  JsonValue report(const std::string& family, Arguments more) const {
    more.emplace_back("--json");
    const Outcome outcome = prune(family, more);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    return outcome.json();
  }

  /// Pictures of different `shade`s are different.
  std::string add_pictures(const std::string& name, int count, int shade = 0) const {
    for (int i = 0; i < count; ++i) {
      folder.write(fmt::format("{}/{}.pgm", name, i),
                   "P5 6 6 255\n" + std::string(36, static_cast<char>(i * 12 + shade)));
    }
    return folder / name;
  }

  TempDir folder;
  std::string output = folder / "sparse.safetensors";
};

TEST_F(PruneWithData, ScoresLabelledImagesAsEvalDoes) {
  const JsonValue result = report("resnet", {"--data", data()});
  EXPECT_TRUE(result["has_answers"].boolean());
  EXPECT_NEAR(result["multiply_add_sparsity"].number(), 0.41, 0.01);
  EXPECT_GT(result["speedup"]["model"].number(), 0);
  for (const auto& [key, model] : {std::pair{"dense", dense_model("resnet")}, {"sparse", output}}) {
    EXPECT_EQ(result[key].number(),
              run_shflbw({"eval", model, "--data", data(), "--json"}).json()["top1"].number());
  }
}

TEST_F(PruneWithData, GivesAgreementForPicturesWithoutLabels) {
  const Outcome outcome = prune("resnet", {"--data", add_pictures("loose", 20)});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  expect_contains(outcome.err, "16 calibration and 4 scored pictures without labels");
  expect_contains(outcome.out, "agreement with dense");
  EXPECT_FALSE(read_weight_file(output).masks.empty());
}

TEST_F(PruneWithData, SaysWhyItIgnoresFoldersThatAreNoClasses) {
  for (int shade = 0; const char* month : {"april", "may", "june", "july"})
    add_pictures(std::string("by_date/") + month, 3, shade++);
  const Outcome outcome = prune("resnet", {"--data", folder / "by_date", "--json"});
  expect_contains(outcome.err, "the images are used without labels");
  EXPECT_FALSE(outcome.json()["has_answers"].boolean());
}

TEST_F(PruneWithData, KeepsTheTranslationsOfBothFamilies) {
  for (const char* family : {"transformer", "gnmt"}) {
    SCOPED_TRACE(family);
    const JsonValue scored =
        report(family, {"--source", data("train.en"), "--reference", data("train.de")});
    EXPECT_GT(scored["dense"].number(), 20);
    EXPECT_GT(scored["sparse"].number(), scored["dense"].number() - 5);
    const std::string with_references = file_bytes(output);

    const JsonValue compared = report(family, {"--source", data("train.en")});
    EXPECT_FALSE(compared["has_answers"].boolean());
    EXPECT_GT(compared["sparse"].number(), 80);
    EXPECT_TRUE(file_bytes(output) == with_references) << "references serve only the score";
  }
}

TEST_F(PruneWithData, GlobsAndTheAllocationChooseTheLayers) {
  report("transformer", {"--source", data("train.en"), "--include", "encoder.layers.*", "--exclude",
                         "*.fc2", "--allocation", "uniform"});
  const WeightFile file = read_weight_file(output);
  EXPECT_EQ(file.masks.size(), 5);
  for (const auto& [name, mask] : file.masks) {
    EXPECT_TRUE(name.starts_with("encoder.layers.") && !name.ends_with("fc2.weight")) << name;
    EXPECT_NEAR(mask.sparsity(), 0.41, 0.015) << name;
  }
}

TEST_F(PruneWithData, LayersThatAreLeftOutKeepTheirMasks) {
  const std::string pruned = fixture("version1/runs/transformer/model.safetensors");
  const Outcome outcome =
      run_shflbw({"prune", pruned, "-o", output, "--sparsity", "75%", "--vector", "4", "--source",
                  data("train.en"), "--exclude", "encoder.*"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const std::string name = "encoder.layers.0.fc1.weight";
  EXPECT_TRUE(read_weight_file(output).masks.at(name) == read_weight_file(pruned).masks.at(name));
}

TEST_F(PruneWithData, LeavesOutCopiesOfAnExample) {
  add_pictures("twice/a", 10);
  add_pictures("twice/b/c", 10);
  const Outcome pictures = prune("resnet", {"--data", folder / "twice"});
  expect_contains(pictures.err, "left out 10 copies");
  expect_contains(pictures.err, "8 calibration and 2 scored pictures");

  folder.write("same.en", "one two\none two\none two\none two\none two\n");
  const Outcome sentences = prune("gnmt", {"--source", folder / "same.en"});
  expect_contains(sentences.err, "left out 4 copies");
  expect_failure(sentences, 2, "has only 1 example");
}

TEST_F(PruneWithData, RefusesABadOutputBeforeTheWork) {
  const std::string sentences = file_bytes(data("train.en"));
  folder.write("own.en", sentences);
  const std::string pictures = add_pictures("loose", 20);
  for (const auto& [path, message] : {std::pair{"own.en", "would replace the input"},
                                      {"loose", "is a folder"},
                                      {"own.en/sparse.safetensors", "own.en"}}) {
    output = folder / path;
    const Outcome outcome = prune("gnmt", {"--source", folder / "own.en"});
    expect_failure(outcome, 2, message);
    EXPECT_EQ(outcome.err.find("reconstructing"), std::string::npos) << path;
  }
  EXPECT_TRUE(file_bytes(folder / "own.en") == sentences);
  output = folder / "loose/3.pgm";
  expect_failure(prune("resnet", {"--data", pictures}), 2, "would replace the input");
}

TEST_F(PruneWithData, FitsALayerAfterABatchNormThatHasCollapsed) {
  WeightFile file = read_weight_file(dense_model("resnet"));
  fill(file.tensors.at("layer1.0.bn1.weight"), 0);
  fill(file.tensors.at("layer1.0.bn1.bias"), 0.7F);
  write_weight_file(folder / "collapsed", file);
  const Outcome outcome = run_shflbw({"prune", folder / "collapsed", "-o", output, "--sparsity",
                                      "40%", "--vector", "4", "--data", data(), "--json"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_NEAR(outcome.json()["sparse"].number(), outcome.json()["dense"].number(), 10);
}

TEST_F(PruneWithData, SaysThatTheAddressSpaceIsTooSmall) {
  constexpr int kMostMegabytes = 4000;
  const std::string model = dense_model("resnet");
  Program::AddressLimit limit{100};
  while (Program(limit, {"inspect", model}).wait().status != 0) {
    limit.megabytes += 20;
    if (limit.megabytes > kMostMegabytes) GTEST_SKIP() << "it starts under no limit";
  }
  int failures = 0;
  for (; limit.megabytes < kMostMegabytes; limit.megabytes += 6, ++failures) {
    const Outcome outcome = Program(limit, {"prune", model, "-o", output, "--sparsity", "40%",
                                            "--vector", "4", "--data", data(), "--threads", "1"})
                                .wait();
    if (outcome.status == 0) break;
    SCOPED_TRACE(limit.megabytes);
    expect_failure(outcome, 1, "out of memory");
  }
  EXPECT_GT(failures, 0);
  EXPECT_LT(limit.megabytes, kMostMegabytes);
}

TEST_F(PruneWithData, BadRequestsWriteNothing) {
  expect_failure(prune("resnet", {"--source", data("train.en")}), 2, "give --data FOLDER");
  expect_failure(prune("gnmt", {"--data", data()}), 2, "give --source FILE");
  expect_failure(prune("gnmt", {"--reference", data("train.de")}), 2, "need --data or --source");
  expect_failure(prune("gnmt", {"--source", data("train.en"), "--reference", data("test.de")}), 2,
                 "test.de");
  expect_failure(prune("resnet", {"--data", add_pictures("few", 3)}), 2, "has only 3 examples");
  expect_failure(prune("resnet", {"--data", data(), "--exclude", "layer9"}), 2, "layer9");
  EXPECT_FALSE(std::filesystem::exists(output));
}

}  // namespace
}  // namespace shflbw::test
