#include <csignal>
#include <sstream>

#include <gmock/gmock.h>

#include <shflbw/api/model_file.h>
#include <shflbw/api/run.h>

#include "support/files.h"

namespace shflbw {
namespace {

class LibraryRun : public ::testing::Test {
 protected:
  RunOptions options_for(const std::string& out) {
    return {.out = folder / out,
            .overrides =
                {"stages=[{type: train, steps: 6}, {type: prune}, {type: finetune, steps: 4}]"},
            .log = &log};
  }

  test::TempDir folder;
  std::ostringstream log;
  std::filesystem::path config = test::fixture("version1/runs/resnet/config.yaml");
};

TEST_F(LibraryRun, ReportsEveryStepAndLeavesSignalsAlone) {
  const auto interrupt_handler = [] {
    struct sigaction action{};
    sigaction(SIGINT, nullptr, &action);
    return action.sa_handler;
  };
  std::vector<RunProgress> seen;
  RunOptions options = options_for("run");
  options.on_progress = [&, before = interrupt_handler()](const RunProgress& progress) {
    EXPECT_EQ(interrupt_handler(), before);
    seen.push_back(progress);
    return true;
  };
  const RunSummary summary = run_config(config, options);

  ASSERT_EQ(seen.size(), 10);
  EXPECT_EQ(seen[6].stage, 2);
  EXPECT_EQ(seen[6].stage_type, "finetune");
  EXPECT_EQ(seen[6].step, 7);
  EXPECT_EQ(seen[6].steps, 10);
  EXPECT_GT(seen[6].loss, 0);
  EXPECT_EQ(summary.metric, "top1");
  EXPECT_TRUE(summary.dense && summary.sparse && !summary.speedup);
  EXPECT_EQ(summary.sparsity, 0.5);
  EXPECT_EQ(summary.json, test::file_bytes(folder / "run/summary.json"));
  EXPECT_EQ(ImageClassifier(summary.model).classify(test::fixture("images/wide.png")).size(), 3);
}

TEST_F(LibraryRun, StopsWhenAskedAndResumesToTheSameBits) {
  const std::string whole = test::file_bytes(run_config(config, options_for("whole")).model);
  // Inside a stage, and at its last step.
  for (const int last : {3, 6}) {
    RunOptions options = options_for(std::to_string(last));
    int64_t steps = 0;
    options.on_progress = [&](const RunProgress& progress) {
      ++steps;
      return progress.step != last;
    };
    EXPECT_THROW(run_config(config, options), RunStopped);
    EXPECT_EQ(steps, last);
    options.resume = true;
    EXPECT_TRUE(test::file_bytes(run_config(config, options).model) == whole);
    EXPECT_EQ(steps, 10);
  }
}

TEST_F(LibraryRun, ABadConfigIsAnInputError) {
  RunOptions options = options_for("run");
  options.overrides.emplace_back("prune.sparsity=85");
  EXPECT_THAT(test::input_error([&] { run_config(config, options); }),
              ::testing::HasSubstr("0.85"));
  EXPECT_FALSE(exists(options.out));
}

}  // namespace
}  // namespace shflbw
