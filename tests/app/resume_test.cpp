// A run that is stopped anywhere and resumed ends as the unbroken one does.

#include <csignal>
#include <thread>

#include "tiny_runs.h"

namespace shflbw::test {
namespace {

namespace fs = std::filesystem;

constexpr int kStageKinds = 7;
constexpr const char* kEveryKindOfStage = R"(stages=[
  {type: train, steps: 14, validation: {keep: best}},
  {type: gradual, steps: 8, cuts: 3, prune: {sparsity: 0.25, score: gradient}},
  {type: admm, steps: 8, interval: 3, rho_growth: 2, optimizer: {accumulate: 2, clip_norm: 1}},
  {type: grow_and_prune, steps: 10, partitions: 2, interval: 4, restart: false,
   prune: {method: reconstruct, allocation: compute}},
  {type: grow_and_prune, steps: 10, partitions: 2, interval: 4, mode: parallel},
  {type: prune, prune: {sparsity: 0.75, refit: true}},
  {type: finetune, steps: 14, loss: {distill: 0.5}, validation: {keep: average}}])";

class Resume : public TinyRuns {
 protected:
  static Arguments settings(Arguments more = {}) {
    more.insert(more.begin(), {kEveryKindOfStage, "log.every_steps=2", "checkpoint.every_steps=5"});
    return more;
  }

  void expect_same_end(const std::string& out) const {
    EXPECT_TRUE(bytes(out + "/model.safetensors") == bytes("whole/model.safetensors"));
    EXPECT_TRUE(bytes(out + "/dense.safetensors") == bytes("whole/dense.safetensors"));
    EXPECT_EQ(bytes(out + "/metrics.jsonl"), bytes("whole/metrics.jsonl"));
  }

  /// Returns once the run in `out` has logged a line of that stage, or has ended.
  void await_stage(Program& program, const std::string& out, int stage) const {
    const std::string mark = "\"stage\": " + std::to_string(stage);
    const std::string metrics = out + "/metrics.jsonl";
    while (program.is_running() &&
           (!exists(path(metrics)) || bytes(metrics).find(mark) == std::string::npos)) {
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
  }
};

class ResumeEachTask : public Resume, public ::testing::WithParamInterface<const char*> {
 protected:
  ResumeEachTask() { config = GetParam(); }

  void expect_same_end_from_every_checkpoint(Arguments more, const std::string& note = "") const {
    more.emplace_back("checkpoint.keep=100");
    const Outcome whole = run("whole", settings(more));
    ASSERT_EQ(whole.status, 0) << whole.err;
    expect_contains(whole.err, note);
    more.insert(more.end(), {"--resume", "checkpoint.every_steps=0"});
    ASSERT_EQ(checkpoints("whole").size(), 9 + kStageKinds) << "within stages, and after each";
    for (const fs::path& checkpoint : checkpoints("whole")) {
      SCOPED_TRACE(checkpoint.filename().string());
      fs::remove_all(path("part"));
      folder.write("part/checkpoints" / checkpoint.filename(), file_bytes(checkpoint));
      folder.write("part/metrics.jsonl", bytes("whole/metrics.jsonl") + R"({"event": "tr)");
      folder.write("part/dense.safetensors", bytes("whole/dense.safetensors"));
      const Outcome outcome = run("part", settings(more));
      ASSERT_EQ(outcome.status, 0) << outcome.err;
      expect_contains(outcome.err, "Resuming from");
      expect_same_end("part");
    }
  }
};

TEST_P(ResumeEachTask, FromEveryCheckpoint) {
  expect_same_end_from_every_checkpoint({});
}

TEST_P(ResumeEachTask, FromEveryCheckpointOfSparseTraining) {
  expect_same_end_from_every_checkpoint(wide_enough_for_sparse_training(), "sparse kernels train");
}

INSTANTIATE_TEST_SUITE_P(Tasks, ResumeEachTask, ::testing::Values("images", "text"),
                         [](const auto& task) { return task.param; });

TEST_F(Resume, AfterAKillInEveryStage) {
  Arguments more = wide_enough_for_sparse_training();
  expect_contains(run("whole", settings(more)).err, "sparse kernels train");
  more.insert(more.end(), {"--resume", "checkpoint.every_steps=1"});
  int kills = 0;
  for (int stage = 0; stage < kStageKinds; ++stage) {
    Program program(arguments("part", settings(more)));
    await_stage(program, "part", stage);
    program.send(SIGKILL);
    const Outcome outcome = program.wait();
    ASSERT_TRUE(outcome.status == -SIGKILL || outcome.status == 0) << outcome.err;
    kills += outcome.status == -SIGKILL ? 1 : 0;
  }
  EXPECT_GT(kills, 0);
  EXPECT_EQ(Program(arguments("part", settings(more))).wait().status, 0);
  expect_same_end("part");
  EXPECT_EQ(checkpoints("part").size(), 2);
}

TEST_F(Resume, SignalsSaveAndStop) {
  for (const int signal : {SIGINT, SIGTERM}) {
    const std::string out = "signal" + std::to_string(signal);
    const Arguments endless = {"stages=[{type: train, steps: 1e9}]", "log.every_steps=1"};
    Program program(arguments(out, endless));
    await_stage(program, out, 0);
    expect_failure(run(out, {"--resume"}), 2, "still going");
    program.send(signal);
    const Outcome outcome = program.wait();
    const size_t steps = records(out, "train").size();
    expect_failure(outcome, 1, "stopped by a signal after step " + std::to_string(steps) + " of");
    ASSERT_EQ(checkpoints(out).size(), 1);
    EXPECT_EQ(run_shflbw({"eval", checkpoints(out).front(), "--data", path("data")}).status, 0);
  }
}

TEST_F(Resume, ASignalEndsACutThatWouldTakeHours) {
  const Arguments endless = {"stages=[{type: train, steps: 2}, {type: prune}]", "log.every_steps=1",
                             "prune={score: gradient, vector: 4, calibration_batches: 100000000}"};
  Program program(arguments("out", endless));
  while (program.is_running() &&
         !(fs::exists(path("out/checkpoints")) && checkpoints("out").size() == 1))
    std::this_thread::yield();
  program.send(SIGINT);
  expect_failure(program.wait(), 1, "--resume");
  EXPECT_EQ(checkpoints("out").size(), 1);
}

TEST_F(Resume, NothingIsOverwrittenByMistake) {
  summary("out");
  const std::string before = bytes("out/config.yaml") + bytes("out/model.safetensors");
  expect_failure(run("out", {"seed=2"}), 2, "already holds a run");
  const Outcome changed = run("out", {"--resume", "optimizer.lr=0.5", "stages.2.epochs=9"});
  expect_failure(changed, 2, "optimizer.lr: was 0.05, is now 0.5");
  expect_contains(changed.err, "stages.2.epochs: was 2, is now 9");

  const fs::path latest = checkpoints("out").back();
  fs::resize_file(latest, 100);
  expect_failure(run("out", {"--resume"}), 2, latest.string());
  fs::remove_all(path("out/checkpoints"));
  expect_failure(run("out", {"--resume"}), 2, "no checkpoint to resume from");
  EXPECT_TRUE(before == bytes("out/config.yaml") + bytes("out/model.safetensors"));
}

}  // namespace
}  // namespace shflbw::test
