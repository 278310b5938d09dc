// What users stored with the first release still opens, gives the same answers and resumes. The
// files are that release's own; see tests/fixtures/scripts/make_version1_runs.py.

#include <sstream>

#include <gtest/gtest.h>

#include <shflbw/core/io/weight_file.h>

#include "program.h"

namespace shflbw::test {
namespace {

class StoredRun : public ::testing::TestWithParam<std::string> {
 protected:
  using Path = std::filesystem::path;

  static Path stored(const Path& file) {
    return fixture("version1/runs" / Path(GetParam()) / file);
  }
  static bool classifies() { return GetParam().starts_with("resnet"); }
  static JsonValue expected() {
    return JsonValue::parse(file_bytes(stored("expected.json")), "expected.json");
  }

  /// One from inside ADMM, and one from inside Grow-and-Prune.
  static std::vector<Path> checkpoints() {
    return {stored("checkpoints/step-000000906-stage-001.safetensors"),
            stored("checkpoints/step-000000912-stage-002.safetensors")};
  }

  static void expect_stored_answers(const Path& model) {
    const std::string answers = file_bytes(stored("answers.txt"));
    if (!classifies()) {
      const Outcome outcome =
          run_shflbw({"translate", model}, file_bytes(fixture("version1/data/test.en")));
      EXPECT_EQ(outcome.out, answers) << outcome.err;
      return;
    }
    for (const JsonValue& image : JsonValue::parse(answers, "answers.txt")["images"].items()) {
      const Outcome outcome = run_shflbw({"classify", model, image["file"].text(), "--json"});
      const auto classes = outcome.json()["images"].items().at(0)["classes"].items();
      ASSERT_EQ(classes.size(), 3);
      for (size_t i = 0; i < classes.size(); ++i) {
        const JsonValue before = image["classes"].items().at(i);
        EXPECT_EQ(classes[i]["name"].text(), before["name"].text());
        EXPECT_NEAR(classes[i]["probability"].number(), before["probability"].number(), 1e-4);
      }
    }
  }

  /// Another processor or oneDNN rounds differently, so the losses are close and not equal.
  void expect_stored_losses(int64_t first_step, int64_t last_step) const {
    int64_t step = first_step;
    std::istringstream lines(file_bytes(folder / "run/metrics.jsonl"));
    for (std::string line; step <= last_step && std::getline(lines, line);) {
      const JsonValue record = JsonValue::parse(line, "metrics.jsonl");
      if (record["event"].text() != "train") continue;
      ASSERT_EQ(record["step"].integer(), step);
      EXPECT_NEAR(record["loss"].number(), expected()["losses"][std::to_string(step)].number(),
                  1e-4)
          << "at step " << step;
      ++step;
    }
    EXPECT_EQ(step, last_step + 1);
  }

  TempDir folder;
};

INSTANTIATE_TEST_SUITE_P(Version1, StoredRun,
                         ::testing::Values("resnet", "resnet_gradient", "transformer", "gnmt"),
                         [](const auto& run) { return run.param; });

TEST_P(StoredRun, ModelGivesTheSameAnswers) {
  expect_stored_answers(stored("model.safetensors"));
}

TEST_P(StoredRun, ModelIsWrittenBackByteForByte) {
  write_weight_file(folder / "copy", read_weight_file(stored("model.safetensors")));
  EXPECT_TRUE(file_bytes(folder / "copy") == file_bytes(stored("model.safetensors")));
}

TEST_P(StoredRun, CheckpointsOpenAsModels) {
  const Path data = fixture("version1/data");
  for (const Path& checkpoint : checkpoints()) {
    const Outcome outcome = classifies()
                                ? run_shflbw({"eval", checkpoint, "--data", data})
                                : run_shflbw({"eval", checkpoint, "--source", data / "test.en",
                                              "--reference", data / "test.de"});
    EXPECT_EQ(outcome.status, 0) << outcome.err;
  }
}

TEST_P(StoredRun, CheckpointsResumeUnderTheStoredConfig) {
  for (int64_t step = 906; const Path& checkpoint : checkpoints()) {
    SCOPED_TRACE(checkpoint.string());
    std::filesystem::remove_all(folder / "run");
    folder.write("run/checkpoints" / checkpoint.filename(), file_bytes(checkpoint));
    const Outcome outcome = run_shflbw({"run", stored("config.yaml"), "--out", folder / "run",
                                        "--resume", "--threads", "1", "--json"});
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_EQ(outcome.json()["sparsity"].number(), 0.5);
    // The paper's method is fixed, so it must reach the same end. Gradient scores may improve, so
    // that run is followed only to its first step.
    if (GetParam() == "resnet_gradient") {
      expect_stored_losses(step + 1, step + 1);
    } else {
      expect_stored_losses(step + 1, 1036);
      expect_stored_answers(folder / "run/model.safetensors");
      EXPECT_NEAR(outcome.json()["sparse"].number(), expected()["score"].number(), 1e-9);
    }
    step += 6;
  }
}

}  // namespace
}  // namespace shflbw::test
