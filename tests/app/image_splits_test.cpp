// What runs, sweeps and eval say about the images that they score.

#include "tiny_runs.h"

namespace shflbw::test {
namespace {

class ScoredImages : public TinyRuns {
 protected:
  ScoredImages() {
    config = "folders";
    folder.write("folders.yaml", R"(
model: {type: resnet, block: basic, depths: [1], widths: [8], stem: small}
data: {type: image_folder, dir: pets, size: 4, batch_size: 4}
prune: {vector: 4, sparsity: 0.5}
evaluate: {speed: false}
stages: [{type: train, steps: 2}, {type: prune}]
)");
    add_split("pets/Train");
  }

  void add_split(const std::string& name) const {
    for (int i = 0; i < 8; ++i) {
      folder.write(name + (i < 4 ? "/cat/" : "/dog/") + std::to_string(i) + ".pgm",
                   "P5 4 4 255\n" + std::string(16, static_cast<char>(i * 15)));
    }
  }

  Outcome expect_split(const std::string& out, const Arguments& more,
                       const std::string& split) const {
    Outcome outcome = run(out, more);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_EQ(JsonValue::parse(bytes(out + "/summary.json"), "summary")["split"].text(), split);
    for (const std::string& text : {outcome.out, bytes(out + "/report.html")}) {
      expect_contains(text, "top-1 (" + split + ")");
      EXPECT_EQ(text.find("(test)") != std::string::npos, split == "test");
    }
    return outcome;
  }
};

TEST_F(ScoredImages, AreCalledWhatTheyAre) {
  expect_contains(expect_split("a", {}, "train").err, "Train top1 of the sparse model");
  expect_contains(expect_split("b", {"data.validation=25%"}, "validation").err,
                  "6 training and 2 validation images");
  std::filesystem::create_directory_symlink(path("pets/Train"), path("link"));
  expect_split("c", {"data.test_dir=" + path("link/").string()}, "train");

  add_split("pets/Test");
  expect_split("d", {}, "test");
  expect_contains(expect_split("e", {"data.dir=" + path("pets/Train").string()}, "train").err,
                  "set data.dir=" + path("pets").string() + " to use");
}

TEST_F(ScoredImages, ATrainingScoreIsCalledThatBySweepEvalAndPrune) {
  Arguments sweep = arguments("grid", {"sweep={sparsity: [0.5]}"});
  sweep.front() = "sweep";
  ASSERT_EQ(run_shflbw(sweep).status, 0);
  expect_contains(bytes("grid/results.md"), "top-1 (train)");
  expect_contains(bytes("grid/results.csv"), ",top1,train,");

  const std::string model = path("grid/dense/model.safetensors");
  expect_contains(run_shflbw({"eval", model, "--data", path("pets")}).err,
                  "so the training images in");
  const Outcome cut = run_shflbw({"prune", model, "-o", path("cut.safetensors"), "--sparsity",
                                  "0.5", "--vector", "4", "--data", path("pets")});
  expect_contains(cut.err, "7 calibration and 1 scored pictures in 2 classes");
  expect_contains(cut.out, "top-1 (train)");
}

TEST_F(ScoredImages, ThoseLeftOutAreNamedAndCounted) {
  add_split("pets/val");
  folder.write("pets/Train/cat/a.heic", "");
  folder.write("pets/val/loose.png", "");
  std::filesystem::create_symlink("unmounted", path("pets/val/fox"));
  const JsonValue details = summary("out", {"data.test_limit=4"})["details"]["sparse"];
  EXPECT_EQ(details["skipped"].integer(), 2);
  EXPECT_EQ(details["skipped_in_training"].integer(), 1);
  const Outcome outcome =
      run_shflbw({"eval", path("out/model.safetensors"), "--data", path("pets")});
  expect_contains(outcome.out, "of 8 images right; 2 more skipped");
  expect_contains(outcome.err, "warning: skipped " + path("pets/val/fox").string());
}

TEST_F(ScoredImages, AHeadingAmongTheClassNamesIsNoticed) {
  const std::string names = folder.write("names.csv", "label\ncat\ndog\n");
  expect_contains(run("out", {"--dry-run", "data.class_names=" + names}).err,
                  "no images of 1 of the model's 3 classes: 'label'");
}

}  // namespace
}  // namespace shflbw::test
