// `shflbw prune` with examples to reconstruct from.

#include <fmt/core.h>

#include <shflbw/core/io/weight_file.h>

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

  std::string add_pictures(const std::string& name, int count) const {
    for (int i = 0; i < count; ++i) {
      folder.write(fmt::format("{}/{}.pgm", name, i),
                   "P5 6 6 255\n" + std::string(36, static_cast<char>(i * 12)));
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
  for (const char* month : {"april", "may", "june", "july"})
    add_pictures(std::string("by_date/") + month, 3);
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
