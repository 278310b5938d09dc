// Whole commands on the emulated GPU, which also shows that no code outside the back end touches
// device memory.

#include "app/tiny_runs.h"
#include "emulator/emulator.h"

namespace shflbw::test {
namespace {

class CudaCommands : public TinyRuns {
 protected:
  /// Runs on both devices, and compares the losses of all steps and the sparsity reached.
  void expect_same_run(Arguments settings) const {
    settings.insert(settings.end(), {"log.every_steps=1", "--gpu-training=f32", "--device=cpu"});
    const JsonValue on_cpu = summary("cpu", settings);
    settings.back() = "--device=cuda";
    emulator::counters() = {};
    const JsonValue on_gpu = summary("gpu", settings);
    EXPECT_EQ(on_gpu["device"].text(), "cuda");
    EXPECT_GT(emulator::counters().multiply_adds, 0);
    EXPECT_DOUBLE_EQ(on_gpu["sparsity"].number(), on_cpu["sparsity"].number());
    EXPECT_NEAR(on_gpu["sparse"].number(), on_cpu["sparse"].number(), 1e-6);

    const std::vector<JsonValue> expected = records("cpu", "train");
    const std::vector<JsonValue> found = records("gpu", "train");
    ASSERT_FALSE(expected.empty());
    ASSERT_EQ(found.size(), expected.size());
    for (size_t i = 0; i < found.size(); ++i) {
      EXPECT_NEAR(found[i]["loss"].number(), expected[i]["loss"].number(), 1e-3) << "step " << i;
    }
  }

  void expect_success(Arguments words, const std::string& input = "") const {
    words.insert(words.end(), {"--device", "cuda"});
    const Outcome outcome = run_shflbw(words, input);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_NE(outcome.out, "");
  }

  int runs = 0;
};

TEST_F(CudaCommands, ResNetThroughEverySchedule) {
  expect_same_run(
      {"stages=[{type: train, steps: 3}, {type: admm, steps: 2}, {type: gradual, steps: 2},"
       " {type: grow_and_prune, steps: 8}, {type: prune, prune: {score: gradient, refit: true}},"
       " {type: finetune, steps: 2, loss: {distill: 0.5}, validation: {keep: average}}]"});
  expect_success(
      {"eval", path("gpu/model.safetensors"), "--data", path("data"), "--kernels", "auto"});
  // Neither validation, the teacher nor evaluation may depend on a timing.
  EXPECT_GT(emulator::counters().cudnn_rankings, 0);
  EXPECT_EQ(emulator::counters().cudnn_timed_rankings, 0);
  expect_success({"bench", path("gpu/model.safetensors"), "--batch-size", "1", "--seconds", "0"});
  EXPECT_GT(emulator::counters().cudnn_timed_rankings, 0);
}

TEST_F(CudaCommands, ValidatesInThePrecisionOfTraining) {
  const auto validation_loss = [&](const std::string& device) {
    summary(device,
            {"stages=[{type: train, steps: 2}]", "--gpu-training=f32", "--device=" + device});
    return records(device, "validation").at(0)["loss"].number();
  };
  // In f16 they would differ from the fourth digit on.
  EXPECT_NEAR(validation_loss("cuda"), validation_loss("cpu"), 2e-6);
}

TEST_F(CudaCommands, AStepWaitsTwiceWhateverItAccumulates) {
  for (const char* model : {"images", "text"}) {
    config = model;
    for (const int accumulate : {1, 6}) {
      // Two runs that differ by one step. The first of all fills the caches.
      const auto waits = [&](int steps) {
        emulator::counters() = {};
        summary(fmt::format("{}-{}-{}", model, accumulate, runs++),
                {fmt::format("stages=[{{type: train, steps: {}, validation: {{every_epochs: 0}}}}]",
                             steps),
                 fmt::format("optimizer.accumulate={}", accumulate), "log.every_steps=1",
                 "--device=cuda"});
        return emulator::counters().host_waits;
      };
      if (accumulate == 1) waits(1);
      const int64_t one_step = waits(1);
      EXPECT_EQ(waits(2) - one_step, 2) << model << ", accumulating " << accumulate;
    }
  }
}

TEST_F(CudaCommands, Transformer) {
  config = "text";
  expect_same_run({"stages=[{type: train, steps: 2}, {type: prune}, {type: finetune, steps: 1}]"});
  expect_success({"translate", path("gpu/model.safetensors"), "--beam", "2"}, "the dog\n\nred\n");
}

TEST_F(CudaCommands, Gnmt) {
  config = "text";
  expect_same_run({"model={type: gnmt, width: 8, layers: 2}",
                   "stages=[{type: train, steps: 2}, {type: prune}, {type: finetune, steps: 1}]"});
}

TEST_F(CudaCommands, ResumesInBf16WithTheSameWeights) {
  const Arguments settings = {"stages=[{type: train, steps: 2}, {type: admm, steps: 3}]",
                              "checkpoint={every_steps: 1, keep: 9}", "--device=cuda",
                              "--gpu-training=bf16", "--gpu-evaluation=bf16"};
  summary("run", settings);
  const std::string unbroken = bytes("run/model.safetensors");
  const auto saved = checkpoints("run");
  for (size_t i = saved.size() - 2; i < saved.size(); ++i) std::filesystem::remove(saved[i]);
  std::filesystem::remove(path("run/model.safetensors"));
  Arguments resuming = settings;
  resuming.emplace_back("--resume");
  summary("run", resuming);
  EXPECT_TRUE(bytes("run/model.safetensors") == unbroken);
}

TEST_F(CudaCommands, BenchTimesAgainstCublas) {
  const Outcome outcome =
      run_shflbw({"bench", "--shape", "64,70,96", "--device", "cuda", "--seconds", "0", "--json"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  expect_contains(outcome.out, "sparse m16n8k16 f16 ");
  EXPECT_GT(outcome.json()["geomean"].number(), 0);
}

}  // namespace
}  // namespace shflbw::test
