// Running again in the folder of a run that died before its first checkpoint.

#include "tiny_runs.h"

namespace shflbw::test {
namespace {

class Retry : public TinyRuns {
 protected:
  static constexpr const char* kDiverges = "optimizer.lr=1e30";

  void die_in(const std::string& out, Arguments more = {}) const {
    more.emplace_back(kDiverges);
    expect_failure(run(out, more), 1, "There is no checkpoint yet");
  }
};

TEST_F(Retry, ReusesTheFolderUnderAChangedConfigAndKeepsTheOldFiles) {
  summary("fresh");
  for (const Arguments& flags : {Arguments{}, Arguments{"--resume"}}) {
    const std::string out = "out" + std::to_string(flags.size());
    die_in(out);
    const std::string first = bytes(out + "/config.yaml") + bytes(out + "/metrics.jsonl");
    die_in(out, {"seed=5"});
    folder.write(out + "/checkpoints/.step-1.safetensors.7-0.partial", "half");
    const Outcome outcome = run(out, flags);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    expect_contains(outcome.err, "attempt-2");
    EXPECT_TRUE(bytes(out + "/model.safetensors") == bytes("fresh/model.safetensors"));
    EXPECT_EQ(bytes(out + "/metrics.jsonl"), bytes("fresh/metrics.jsonl"));
    EXPECT_EQ(bytes(out + "/attempt-1/config.yaml") + bytes(out + "/attempt-1/metrics.jsonl"),
              first);
  }
}

TEST_F(Retry, NeverOverwritesWeightsOrAPersonsConfig) {
  summary("done");
  die_in("out");
  const std::string weights = bytes("done/dense.safetensors");
  const std::string dense = folder.write("out/dense.safetensors", weights);
  expect_failure(run("out", {"model.init=" + dense}), 2, "which this run would replace");
  summary("out", {"seed=2"});
  EXPECT_TRUE(bytes("out/attempt-1/dense.safetensors") == weights);

  folder.write("mine/config.yaml", bytes("images.yaml"));
  expect_failure(run("mine"), 2, "already holds a run");
  EXPECT_EQ(bytes("mine/config.yaml"), bytes("images.yaml"));
}

TEST_F(Retry, ASweepGoesOnUnderAChangedConfig) {
  Arguments sweep = arguments("grid", {"sweep={sparsity: [0.5]}", kDiverges});
  sweep.front() = "sweep";
  expect_failure(run_shflbw(sweep), 1, "There is no checkpoint yet");
  sweep.back() = "optimizer.lr=0.05";
  const Outcome outcome = run_shflbw(sweep);
  EXPECT_EQ(outcome.status, 0) << outcome.err;
}

}  // namespace
}  // namespace shflbw::test
