// The stage `recover`, and `prune` with --recover and --max-drop.

#include <csignal>
#include <sstream>
#include <thread>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/tasks/task.h>

#include "tiny_runs.h"

namespace shflbw::test {
namespace {

class RecoverStage : public TinyRuns, public ::testing::WithParamInterface<const char*> {
 protected:
  RecoverStage() { config = GetParam(); }
};

TEST_P(RecoverStage, ResumesFromEveryCheckpointOnTheSparseKernels) {
  Arguments more = wide_enough_for_sparse_training();
  more.insert(more.end(), {"stages=[{type: train, steps: 2}, {type: prune}, {type: recover, steps: "
                           "14}, {type: finetune, steps: 2}]",
                           "checkpoint.every_steps=4", "checkpoint.keep=100"});
  const Outcome whole = run("whole", more);
  ASSERT_EQ(whole.status, 0) << whole.err;
  expect_contains(whole.err, "recover] sparse kernels train");
  more.emplace_back("--resume");
  for (const std::filesystem::path& checkpoint : checkpoints("whole")) {
    SCOPED_TRACE(checkpoint.filename().string());
    std::filesystem::remove_all(path("part"));
    folder.write("part/checkpoints" / checkpoint.filename(), file_bytes(checkpoint));
    folder.write("part/metrics.jsonl", bytes("whole/metrics.jsonl"));
    folder.write("part/dense.safetensors", bytes("whole/dense.safetensors"));
    ASSERT_EQ(run("part", more).status, 0);
    EXPECT_TRUE(bytes("part/model.safetensors") == bytes("whole/model.safetensors"));
  }
}

TEST_P(RecoverStage, NeedsACutAndADenseModel) {
  expect_failure(run("early", {"stages=[{type: train, steps: 1}, {type: recover, steps: 1}]"}), 2,
                 "put it after a stage that prunes");
  expect_failure(run("untrained", {"stages=[{type: prune}, {type: recover, steps: 1}]"}), 2,
                 "needs a dense model");
  const JsonValue dense = summary(
      "dense", {"stages=[{type: train, steps: 2}, {type: prune}, {type: recover, steps: 9}]",
                "prune.sparsity=0"});
  EXPECT_EQ(dense["steps"].integer(), 2);
}

INSTANTIATE_TEST_SUITE_P(Tasks, RecoverStage, ::testing::Values("images", "text"),
                         [](const auto& task) { return task.param; });

/// On the trained models among the fixtures of the first release.
class Compress : public ::testing::TestWithParam<const char*> {
 protected:
  Compress() {
    WeightFile file = read_weight_file(fixture("version1/runs") / GetParam() / "model.safetensors");
    file.masks.clear();
    write_weight_file(dense, file);
    const bool has_pictures = std::string(GetParam()) == "resnet";
    (has_pictures ? examples.data : examples.source) =
        has_pictures ? fixture("version1/data") : fixture("version1/data/train.en");
  }

  Arguments arguments(const std::string& output, Arguments more) const {
    more.insert(more.begin(), {"prune", dense, "-o", folder / output, "--vector", "4", "--threads",
                               "1", examples.data.empty() ? "--source" : "--data",
                               examples.data.empty() ? examples.source : examples.data});
    return more;
  }

  Outcome prune(const std::string& output, const Arguments& more) const {
    Outcome outcome = run_shflbw(arguments(output, more));
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    return outcome;
  }

  /// From the dense model's predictions, on examples that were not fitted.
  double divergence(const std::string& output) const {
    const auto original = load_model(dense, Device::kCpu, Kernels::kDense);
    const auto cut = load_model(folder / output, Device::kCpu, Kernels::kDense);
    SampleRequest request = examples;
    request.recovery_steps = 1000;
    std::ostringstream log;
    const NoGrad no_grad;
    double sum = 0;
    original->open_sample(request, log)
        .recovery->for_each_validation_batch(single_process(), [&](const Batch& batch) {
          const Tensor taught = batch.forward(original->network()).value().plain();
          sum += distillation_loss(batch.forward(cut->network()), taught, batch.labels, 2)
                     .value()
                     .item();
        });
    return sum;
  }

  TempDir folder;
  std::string dense = folder / "dense.safetensors";
  SampleRequest examples;
};

TEST_P(Compress, RecoveryComesCloserToTheDenseModelUnderTheSameMasks) {
  prune("cut", {"--sparsity", "85%"});
  expect_contains(prune("recovered", {"--sparsity", "85%", "--recover", "200"}).err,
                  "This will take about");
  EXPECT_LT(divergence("recovered"), 0.9 * divergence("cut"));
  const WeightFile cut = read_weight_file(folder / "cut");
  const WeightFile recovered = read_weight_file(folder / "recovered");
  EXPECT_TRUE(recovered.masks == cut.masks);
  for (const auto& [name, tensor] : cut.tensors) {
    const bool is_fixed =
        tensor.rank() > 1 ? !cut.masks.contains(name) : name.find("running_") != std::string::npos;
    if (is_fixed) {
      EXPECT_EQ(recovered.tensors.at(name).to_vector(), tensor.to_vector()) << name;
    }
  }
  EXPECT_FALSE(exists(folder / "recovered.work"));
}

TEST_P(Compress, TheBudgetChoosesTheDeepestTrialThatIsAllowedAndFaster) {
  const Outcome outcome = prune("out", {"--max-drop", "25", "--recover", "5", "--json"});
  const JsonValue result = outcome.json();
  const std::vector<JsonValue> trials = result["budget"]["trials"].items();
  ASSERT_GT(trials.size(), 1);
  EXPECT_EQ(outcome.err.find("measuring what"), outcome.err.rfind("measuring what"));
  std::optional<JsonValue> deepest;
  for (const JsonValue& trial : trials) {
    const double drop = result["budget"]["dense"].number() - trial["score"].number();
    EXPECT_EQ(trial["allowed"].boolean(), std::max(drop, 0.0) + trial["noise"].number() <= 25);
    if (trial["allowed"].boolean()) deepest = trial;
  }
  ASSERT_TRUE(deepest);
  // Whether a tiny model gets faster is up to the machine.
  const bool is_cut = deepest.value()["speedup"].number() > 1;
  EXPECT_EQ(result["budget"].has("chosen"), is_cut);
  EXPECT_EQ(read_weight_file(folder / "out").masks.empty(), !is_cut);
  EXPECT_NEAR(result["sparse"].number(),
              (is_cut ? deepest.value()["score"] : result["budget"]["dense"]).number(), 1e-9);
}

TEST_P(Compress, ABudgetThatNothingMeetsLeavesTheModelDense) {
  expect_contains(prune("out", {"--max-drop", "0", "--recover", "0"}).out, "the model stays dense");
  EXPECT_TRUE(read_weight_file(folder / "out").masks.empty());
  const TensorMap written = read_weight_file(folder / "out").tensors;
  for (const auto& [name, tensor] : read_weight_file(dense).tensors)
    EXPECT_EQ(written.at(name).to_vector(), tensor.to_vector()) << name;
}

TEST_P(Compress, ResumesAfterASignalAndAfterAKill) {
  const Arguments more = {"--sparsity", "75%", "--recover", "150"};
  prune("whole", more);
  for (const int signal : {SIGINT, SIGKILL}) {
    Program program(arguments("part", more));
    while (program.is_running() && !exists(folder / "part.work"))
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
    program.send(signal);
    program.wait();
    if (exists(folder / "part.work")) {
      expect_failure(run_shflbw(arguments("part", more)), 2, "add --resume");
      expect_failure(
          run_shflbw(arguments("part", {"--sparsity", "70%", "--recover", "150", "--resume"})), 2,
          "the work of another command");
    }
    Arguments resuming = more;
    resuming.emplace_back("--resume");
    prune("part", resuming);
    EXPECT_TRUE(file_bytes(folder / "part") == file_bytes(folder / "whole"));
  }
}

INSTANTIATE_TEST_SUITE_P(Families, Compress, ::testing::Values("resnet", "transformer", "gnmt"),
                         [](const auto& family) { return family.param; });

TEST(CompressOptions, ThatDoNotGoTogetherAreRefused) {
  const auto refuses = [](Arguments more, const std::string& message) {
    more.insert(more.begin(), {"prune", "in.safetensors", "-o", "out.safetensors"});
    expect_failure(run_shflbw(more), 2, message);
  };
  refuses({}, "--sparsity is required");
  refuses({"--sparsity", "0.5", "--max-drop", "1"}, "not both");
  refuses({"--max-drop", "1"}, "need --data or --source");
  refuses({"--sparsity", "0.5", "--recover", "9"}, "need --data or --source");
  refuses({"--sparsity", "0.5", "--resume"}, "--resume needs");
  refuses({"--max-drop", "1", "--pattern", "unstructured"}, "seeks speed");
}

}  // namespace
}  // namespace shflbw::test
