// Runs whose masked layers train on the sparse kernels, against the same on the dense ones.

#include <shflbw/core/io/weight_file.h>

#include "support/compare.h"
#include "tiny_runs.h"

namespace shflbw::test {
namespace {

class SparseRuns : public TinyRuns, public ::testing::WithParamInterface<const char*> {
 protected:
  SparseRuns() { config = GetParam(); }

  /// Returns the log. Adam would blow rounding up where a gradient is zero.
  std::string train(const std::string& out, const Arguments& more) const {
    Arguments settings = wide_enough_for_sparse_training();
    settings.emplace_back("optimizer={type: sgd, lr: 0.01, weight_decay: 1e-2}");
    settings.insert(settings.end(), more.begin(), more.end());
    const Outcome outcome = run(out, settings);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    return outcome.err;
  }

  void expect_same_model(const std::string& out, const std::string& reference) const {
    const WeightFile found = read_weight_file(path(out + "/model.safetensors"));
    const WeightFile expected = read_weight_file(path(reference + "/model.safetensors"));
    EXPECT_TRUE(found.masks == expected.masks);
    for (const auto& [name, tensor] : expected.tensors)
      EXPECT_TRUE(near(found.tensors.at(name), tensor, 1e-4)) << name;
  }

  static constexpr const char* kNote = "sparse kernels train";
};

INSTANTIATE_TEST_SUITE_P(Tasks, SparseRuns, ::testing::Values("images", "text"),
                         [](const auto& task) { return task.param; });

TEST_P(SparseRuns, EndAsTheyDoWithTheKeyTurnedOff) {
  for (const std::string stages :
       {"stages=[{type: prune}, {type: finetune, steps: 8, validation: {keep: average}}]",
        "stages=[{type: gradual, steps: 8, cuts: 3, prune: {score: gradient}}]",
        "stages=[{type: grow_and_prune, steps: 8, partitions: 2, interval: 2, restart: false}]"}) {
    SCOPED_TRACE(stages);
    // Rounding can tip a search for row groups, so only a cut before any step shuffles the rows.
    const std::string pattern = stages.starts_with("stages=[{type: prune}")
                                    ? "prune.pattern=shfl-bw"
                                    : "prune.pattern=vector";
    for (const char* out : {"sparse", "dense"}) std::filesystem::remove_all(path(out));
    expect_contains(train("sparse", {stages, pattern}), kNote);
    EXPECT_EQ(train("dense", {stages, pattern, "optimizer.sparse_kernels=false"}).find(kNote),
              std::string::npos);
    expect_same_model("sparse", "dense");
  }
}

TEST_P(SparseRuns, AdmmKeepsItsDenseGradientsAfterACut) {
  const std::string log =
      train("run", {"stages=[{type: prune}, {type: admm, steps: 4, interval: 2}]"});
  EXPECT_EQ(log.find(kNote), std::string::npos);
}

TEST_P(SparseRuns, ATeacherInInt8GivesNearlyTheSameLoss) {
  const std::string stages =
      "stages=[{type: train, steps: 6}, {type: prune}, {type: finetune, steps: 1, loss: {distill: "
      "1}}]";
  train("f32", {stages});
  train("int8", {stages, "loss.teacher_weights=int8"});
  const double exact = records("f32", "train").back()["loss"].number();
  const double rounded = records("int8", "train").back()["loss"].number();
  EXPECT_NE(rounded, exact);
  EXPECT_NEAR(rounded, exact, 0.1 * exact);
}

TEST_P(SparseRuns, ResumeFromACheckpointOfDenseTraining) {
  const std::string stages = "stages=[{type: prune}, {type: finetune, steps: 8}]";
  train("dense",
        {stages, "optimizer.sparse_kernels=false", "checkpoint={every_steps: 5, keep: 9}"});
  const std::filesystem::path middle = checkpoints("dense").at(1);
  folder.write("mixed/checkpoints" / middle.filename(), file_bytes(middle));
  expect_contains(train("mixed", {stages, "--resume"}), kNote);
  expect_same_model("mixed", "dense");
}

}  // namespace
}  // namespace shflbw::test
