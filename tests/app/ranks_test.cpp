// The program under mpirun, against a single process.

#include <algorithm>
#include <csignal>
#include <thread>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/kernels/cpu/isa.h>

#include "support/compare.h"
#include "tiny_runs.h"

namespace shflbw::test {
namespace {

constexpr const char* kStagesForRanks = R"(stages=[
    {type: train, steps: 8, validation: {by: metric}},
    {type: admm, steps: 6, interval: 3, optimizer: {accumulate: 4, clip_norm: 1}},
    {type: grow_and_prune, steps: 6, partitions: 2, prune: {score: gradient}},
    {type: grow_and_prune, steps: 12, partitions: 3, interval: 2, mode: parallel, prune: {score: gradient}},
    {type: prune, prune: {sparsity: 0.75, refit: true}},
    {type: finetune, steps: 4, loss: {distill: 0.5}}])";

/// Adam would blow rounding up where a gradient is zero, as it is for the keys' bias.
Arguments without_noise(Arguments more) {
  more.insert(more.begin(),
              {"model.dropout=0", "optimizer={type: sgd, lr: 0.1, weight_decay: 1e-3}",
               "log.every_steps=1"});
  return more;
}

int occurrences(const std::string& text, const std::string& part) {
  int count = 0;
  for (size_t at = text.find(part); at != std::string::npos; at = text.find(part, at + 1)) ++count;
  return count;
}

class UnderMpi : public TinyRuns {
 protected:
  void SetUp() override {
    if (!Program::can_launch(Program::Transport::kMpi)) GTEST_SKIP() << "this build has no MPI";
  }

  Outcome launch(int ranks, const std::string& out, const Arguments& more) const {
    return Program(ranks, arguments(out, more)).wait();
  }

  Outcome succeed(int ranks, const std::string& out, const Arguments& more) const {
    Outcome outcome = launch(ranks, out, more);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    return outcome;
  }

  void expect_model_near(const std::string& out, const std::string& reference,
                         double tolerance = 1e-4) const {
    const WeightFile found = read_weight_file(path(out + "/model.safetensors"));
    const WeightFile expected = read_weight_file(path(reference + "/model.safetensors"));
    EXPECT_TRUE(found.masks == expected.masks);
    for (const auto& [name, tensor] : expected.tensors) {
      EXPECT_TRUE(near(found.tensors.at(name), tensor, tolerance)) << name;
    }
  }

  void expect_losses_near(const std::string& out, const std::string& reference) const {
    for (const char* event : {"train", "validation"}) {
      const std::vector<JsonValue> found = records(out, event);
      const std::vector<JsonValue> expected = records(reference, event);
      ASSERT_EQ(found.size(), expected.size()) << event;
      for (size_t i = 0; i < found.size(); ++i) {
        EXPECT_EQ(found[i]["step"].integer(), expected[i]["step"].integer());
        EXPECT_NEAR(found[i]["loss"].number(), expected[i]["loss"].number(), 1e-4) << event << i;
      }
    }
  }

  void await_checkpoint(Program& program, const std::string& out) const {
    const auto is_saved = [&] {
      return exists(path(out + "/checkpoints")) &&
             std::ranges::any_of(checkpoints(out), [](const std::filesystem::path& file) {
               return file.extension() == ".safetensors";
             });
    };
    while (program.is_running() && !is_saved()) {
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
  }

  /// A class folder of `count` plain pictures, red for "a" and blue for "b".
  void add_pictures(const std::string& split, const std::string& name, int count) const {
    std::string pixels(size_t{6} * 6 * 3, '\x20');
    for (size_t i = name == "a" ? 0 : 2; i < pixels.size(); i += 3) pixels[i] = '\xe0';
    for (int i = 0; i < count; ++i) {
      folder.write("pictures" / std::filesystem::path(split) / name / (std::to_string(i) + ".ppm"),
                   "P6 6 6 255\n" + pixels);
    }
  }

  Arguments on_pictures(Arguments more) const {
    for (const char* name : {"a", "b"}) add_pictures("train", name, 4);
    add_pictures("val", "a", 4);
    add_pictures("val", "b", 3);
    more.insert(more.begin(),
                {"data={type: image_folder, size: 6, batch_size: 4}",
                 "data.dir=" + path("pictures").string(), "stages=[{type: train, steps: 4}]"});
    return more;
  }
};

TEST_F(UnderMpi, RanksMatchOneProcessThroughEveryKindOfStage) {
  config = "text";
  const Arguments settings = without_noise({"--json", kStagesForRanks});
  const JsonValue alone = summary("1", settings);
  for (const int ranks : {2, 3, 4}) {
    const std::string out = std::to_string(ranks);
    SCOPED_TRACE(out + " ranks");
    const Outcome outcome = succeed(ranks, out, settings);
    expect_model_near(out, "1");
    expect_losses_near(out, "1");
    EXPECT_EQ(occurrences(outcome.err, "Model: "), 1);
    EXPECT_EQ(outcome.json()["ranks"].integer(), ranks);
    for (const char* key : {"bleu", "chrf", "count"}) {
      EXPECT_EQ(outcome.json()["details"]["sparse"][key].number(),
                alone["details"]["sparse"][key].number());
    }
  }
}

TEST_F(UnderMpi, RanksMatchOneProcessOnTheSparseKernels) {
  config = "text";
  Arguments settings = without_noise(wide_enough_for_sparse_training());
  // Rows are not shuffled, since rounding can tip the search between two groupings that tie.
  settings.insert(settings.end(), {kStagesForRanks, "prune.pattern=vector"});
  summary("1", settings);
  for (const int ranks : {2, 3}) {
    const std::string out = std::to_string(ranks);
    SCOPED_TRACE(out + " ranks");
    expect_contains(succeed(ranks, out, settings).err,
                    "sparse kernels train 16 layers, and ranks sum");
    expect_model_near(out, "1");
    expect_losses_near(out, "1");
  }
}

TEST_F(UnderMpi, RanksWithDifferentInstructionSetsTrainDense) {
  if (cpu::active_isa() == cpu::Isa::kPortable) GTEST_SKIP() << "there is one instruction set";
  Arguments settings = wide_enough_for_sparse_training();
  settings.insert(settings.end(),
                  {"stages=[{type: prune}, {type: finetune, steps: 2}]", "prune.pattern=vector"});
  const Outcome outcome =
      Program(2, arguments("2", settings), Program::Transport::kMpi, "portable").wait();
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  expect_contains(outcome.err, "masked layers train dense");
  EXPECT_EQ(occurrences(outcome.err, "sparse kernels train"), 0);
}

TEST_F(UnderMpi, RanksReconstructAsOneProcessDoes) {
  for (const char* task : {"text", "images"}) {
    config = task;
    const Arguments settings = {"stages=[{type: prune}]", "prune.method=reconstruct",
                                "prune.allocation=compute", "prune.calibration_batches=5"};
    summary(config + "1", settings);
    for (const int ranks : {2, 3}) {
      const std::string out = config + std::to_string(ranks);
      SCOPED_TRACE(out);
      succeed(ranks, out, settings);
      EXPECT_TRUE(bytes(out + "/model.safetensors") == bytes(config + "1/model.safetensors"));
    }
  }
}

TEST_F(UnderMpi, NcclCallsAgreeAndGiveTheResultOfOneProcess) {
  constexpr auto kStandIn = Program::Transport::kNcclStandIn;
  if (!Program::can_launch(kStandIn))
    GTEST_SKIP() << "needs SHFLBW_CUDA_TESTS and nccl.h, without a GPU";
  config = "text";
  const Arguments settings = without_noise({kStagesForRanks});
  summary("1", settings);
  const Outcome outcome = Program(2, arguments("2", settings), kStandIn).wait();
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_GT(occurrences(outcome.err, " calls agreed"), 1) << "for the job and for the teams";
  expect_model_near("2", "1");
  expect_failure(Program(3, arguments("3", settings), kStandIn).wait(), 2,
                 "ranks 0 and 2 would share the GPU");
}

TEST_F(UnderMpi, RanksThatTakeWholeBatchesKeepTheirDropout) {
  config = "text";
  const Arguments settings = without_noise({"model.dropout=0.3", "optimizer.accumulate=2"});
  summary("1", settings);
  succeed(2, "2", settings);
  expect_model_near("2", "1");
}

TEST_F(UnderMpi, ARankForEachPartitionGivesTheSameBitsFromAnyCheckpoint) {
  const Arguments settings = {
      "stages=[{type: grow_and_prune, mode: parallel, partitions: 2, steps: 22, interval: 6}]",
      "checkpoint={every_steps: 4, keep: 100}", "log.every_steps=1", "--resume"};
  summary("1", settings);
  expect_contains(succeed(2, "2", settings).err, "2 phases train side by side, on 1 rank each");
  const std::string model = bytes("1/model.safetensors");
  EXPECT_TRUE(bytes("2/model.safetensors") == model);
  expect_losses_near("2", "1");

  ASSERT_EQ(checkpoints("2").size(), 4) << "after steps 4, 12, 16 and 22";
  for (const std::filesystem::path& checkpoint : checkpoints("2")) {
    for (const int ranks : {1, 2}) {
      SCOPED_TRACE(checkpoint.filename().string() + " on " + std::to_string(ranks));
      std::filesystem::remove_all(path("part"));
      folder.write("part/checkpoints" / checkpoint.filename(), file_bytes(checkpoint));
      folder.write("part/metrics.jsonl", bytes("2/metrics.jsonl"));
      const Outcome outcome = ranks == 1 ? run("part", settings) : launch(ranks, "part", settings);
      expect_contains(outcome.err, "Resuming from");
      EXPECT_TRUE(bytes("part/model.safetensors") == model);
      expect_losses_near("part", "1");
    }
  }
}

TEST_F(UnderMpi, SevenImagesInBatchesOfFourAreScoredOnce) {
  summary("run", on_pictures({"stages.0.steps=40"}));
  std::filesystem::copy_file(path("pictures/val/a/0.ppm"), path("pictures/val/b/2.ppm"),
                             std::filesystem::copy_options::overwrite_existing);
  for (const int ranks : {1, 2, 3, 5}) {
    const Outcome outcome = Program(ranks, {"eval", path("run/model.safetensors"), "--data",
                                            path("pictures"), "--batch-size", "4", "--json"})
                                .wait();
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_EQ(outcome.json()["count"].integer(), 7) << ranks;
    EXPECT_EQ(outcome.json()["correct"].integer(), 6) << ranks;
  }
}

TEST_F(UnderMpi, ABadImageOnOneRankEndsTheJobOrIsCounted) {
  Arguments settings = on_pictures({"--json"});
  folder.write("pictures/val/b/2.ppm", "");  // The last image, which falls to the last rank.
  const Outcome stopped = launch(2, "stop", settings);
  expect_failure(stopped, 2, "error: rank 1: cannot read these images");
  expect_contains(stopped.err, "2.ppm");

  folder.write("pictures/train/a/0.ppm", "");
  settings.emplace_back("data.bad_images=skip");
  const Outcome skipped = succeed(3, "skip", settings);
  EXPECT_EQ(occurrences(skipped.err, "val/b/2.ppm"), 1);
  const JsonValue scores = skipped.json()["details"]["dense"];
  EXPECT_EQ(scores["count"].integer(), 6);
  EXPECT_EQ(scores["skipped_in_training"].integer(), 1);
}

TEST_F(UnderMpi, ABadConfigIsReportedOnceAndNothingIsWritten) {
  const Outcome outcome = launch(2, "out", {"prune.sparsty=0.9"});
  expect_failure(outcome, 2, "sparsty");
  EXPECT_EQ(occurrences(outcome.err, "error: "), 1);
  EXPECT_FALSE(exists(path("out")));
  EXPECT_EQ(occurrences(succeed(2, "out", {"--dry-run"}).out, "Memory: "), 1);
}

TEST_F(UnderMpi, DivergenceStopsAllRanksNamingTheStep) {
  expect_failure(launch(2, "out", {"optimizer.lr=1e30"}), 1, "became NaN or infinite at step");
}

TEST_F(UnderMpi, AfterARankDiesTheRunResumesOnMoreRanks) {
  config = "text";
  // Plain steps at a low rate keep rounding from growing over the long stage.
  Arguments settings = without_noise({"optimizer.lr=1e-3", "stages.0.steps=200", "--resume"});
  summary("whole", settings);
  settings.emplace_back("checkpoint.every_steps=2");
  Program program(2, arguments("part", settings));
  await_checkpoint(program, "part");
  program.send_to_rank(1, SIGKILL);
  const Outcome killed = program.wait();
  EXPECT_NE(killed.status, 0);
  expect_contains(killed.err + killed.out, "signal 9");

  settings.pop_back();
  expect_contains(succeed(3, "part", settings).err, "the run had 2 ranks and now has 3");
  expect_model_near("part", "whole");
  expect_losses_near("part", "whole");
}

TEST_F(UnderMpi, ASignalToAnyRankSavesAndStops) {
  Program program(
      2, arguments("out", {"stages=[{type: train, steps: 1}, {type: train, steps: 1e9}]"}));
  await_checkpoint(program, "out");
  program.send_to_rank(1, SIGTERM);
  expect_failure(program.wait(), 1, "stopped by a signal after step");
  EXPECT_EQ(checkpoints("out").size(), 2);
}

}  // namespace
}  // namespace shflbw::test
