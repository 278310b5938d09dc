// The steps of a stage, on one linear layer.

#include <algorithm>

#include <gtest/gtest.h>

#include <shflbw/core/io/safetensors.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/linear.h>
#include <shflbw/prune/search.h>
#include <shflbw/train/loop/stage.h>

#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

/// The same 12 examples in each epoch, cut into batches at `bounds`.
class SlicedTask : public Task {
 public:
  explicit SlicedTask(std::vector<int64_t> bounds) : bounds_(std::move(bounds)) {}
  /// One batch of other examples, where a negative label marks padding.
  SlicedTask(Tensor inputs, Tensor labels)
      : bounds_{0, 12}, inputs_(std::move(inputs)), labels_(std::move(labels)) {}

  int64_t batches_per_epoch() const override { return std::ssize(bounds_) - 1; }
  Batch training_batch(int64_t /*epoch*/, int64_t index, const BatchShare& /*share*/) override {
    const int64_t begin = bounds_.at(index);
    const int64_t end = bounds_.at(index + 1);
    const Tensor inputs = inputs_.slice(begin, end).clone();
    const Tensor labels = labels_.slice(begin, end).clone();
    const auto is_real = [](int32_t label) { return label >= 0; };
    return {[inputs](Module& network) { return dynamic_cast<Linear&>(network).forward(inputs); },
            labels, std::ranges::count_if(labels.to_vector<int32_t>(), is_real)};
  }

  std::string metric() const override { return "top1"; }
  std::string unit() const override { return "rows"; }
  std::string description() const override { return "12 rows"; }
  bool has(Split /*split*/) const override { return false; }
  void for_each_validation_batch(const Ranks& /*ranks*/,
                                 const std::function<void(const Batch&)>& /*visit*/) override {}
  Scores evaluate(Model& /*model*/, Split /*split*/, Ranks& /*ranks*/) override { return {}; }
  Workload workload() override { return {}; }

 private:
  std::vector<int64_t> bounds_;
  Tensor inputs_ = Random(1).normal_tensor({12, 16});
  Tensor labels_ = Tensor::from(std::vector<int32_t>{0, 1, 2, 3, 4, 5, 6, 7, 0, 1, 2, 3});
};

Tensor weight_after_steps(const std::vector<int64_t>& bounds) {
  Linear layer(16, 8);
  layer.initialize(1);
  SlicedTask task(bounds);
  const StageConfig config{.update = {.learning_rate = 0.5, .accumulate = task.batches_per_epoch()},
                           .loss = {.label_smoothing = 0.1}};
  const StagePlan plan{.config = config, .steps = 5};
  Stage stage(plan, layer, task, 1, nullptr, {}, single_process());
  for (int64_t step = 0; step < plan.steps; ++step) EXPECT_EQ(stage.take_step(step).loss.count, 12);
  return layer.weights().front().item->value();
}

TEST(Stage, UnequalAccumulatedBatchesEqualOneLargeBatch) {
  EXPECT_TRUE(test::near(weight_after_steps({0, 1, 9, 12}), weight_after_steps({0, 12})));
}

TEST(Stage, ComputesEachBatchBeforeItLoadsTheNext) {
  class WatchedTask final : public SlicedTask {
   public:
    using SlicedTask::SlicedTask;

    int64_t training_count(int64_t /*epoch*/, int64_t /*index*/,
                           const BatchShare& /*share*/) override {
      return 4;
    }
    Batch training_batch(int64_t epoch, int64_t index, const BatchShare& share) override {
      events += "load ";
      Batch batch = SlicedTask::training_batch(epoch, index, share);
      batch.forward = [this, forward = batch.forward](Module& network) {
        events += "compute ";
        return forward(network);
      };
      return batch;
    }

    std::string events;
  };
  Linear layer(16, 8);
  layer.initialize(1);
  WatchedTask task({0, 4, 8, 12});
  const StageConfig config{.update = {.learning_rate = 0.5, .accumulate = 3}};
  const StagePlan plan{.config = config, .steps = 1};
  Stage(plan, layer, task, 1, nullptr, {}, single_process()).take_step(0);
  EXPECT_EQ(task.events, "load compute load compute load compute ");
}

/// The layer whose tensors are those of `tensors` under `prefix`.
class LinearModel final : public Model {
 public:
  LinearModel(const TensorMap& tensors, const std::string& prefix) {
    layer_->initialize(1);
    for (const Named<Parameter>& parameter : layer_->parameters()) {
      parameter.item->value().copy_from(tensors.at(prefix + parameter.name));
    }
  }

  Module& network() const override { return *layer_; }
  void describe(WeightFile& /*file*/) const override {}
  Scores evaluate(const EvalRequest& /*request*/, Ranks& /*ranks*/,
                  std::ostream& /*log*/) override {
    return {};
  }
  Sample open_sample(const SampleRequest& /*request*/, std::ostream& /*log*/) const override {
    return {};
  }
  Workload workload(int64_t /*batch_size*/) const override { return {}; }

 private:
  std::unique_ptr<Linear> layer_ = std::make_unique<Linear>(16, 8);
};

TEST(Stage, DistillsAsPyTorchDoes) {
  const TensorMap fixture =
      read_safetensors(test::fixture("pytorch/distillation.safetensors")).tensors;
  const LinearModel student(fixture, "student.");
  auto teacher = std::make_unique<LinearModel>(fixture, "teacher.");
  teacher->network().pack(Kernels::kDense);
  SlicedTask task(fixture.at("inputs"), fixture.at("labels"));
  const StageConfig config{.update = {.learning_rate = 0.5},
                           .loss = {.label_smoothing = 0.1, .distill = 0.7, .temperature = 3}};
  const StagePlan plan{.config = config, .steps = 3};
  Stage stage(plan, student.network(), task, 1, std::move(teacher), {}, single_process());
  for (int64_t step = 0; const float loss : fixture.at("losses").to_vector()) {
    EXPECT_NEAR(stage.take_step(step++).loss.mean(), loss, 1e-4);
  }
  EXPECT_TRUE(
      test::near(student.network().weights().front().item->value(), fixture.at("trained.weight")));
}

TEST(Stage, PrunedEntriesAreExactlyZeroAfterEveryStep) {
  for (const auto kind : {OptimizerConfig::Kind::kSgd, OptimizerConfig::Kind::kAdam}) {
    Linear layer(16, 8);
    layer.initialize(1);
    Weight& weight = *layer.weights().front().item;
    SlicedTask task({0, 12});
    const StageConfig config{
        .update = {.optimizer = {.kind = kind, .weight_decay = 0.1}, .learning_rate = 0.05}};
    const StagePlan plan{.config = config, .steps = 20};
    Stage stage(plan, layer, task, 1, nullptr, {}, single_process());
    for (int64_t step = 0; step < 10; ++step) stage.take_step(step);
    weight.set_mask(search_mask(magnitude_scores(weight.value()), {.vector = 4, .sparsity = 0.5}));
    const std::vector<uint8_t> keep = weight.keep().to_vector<uint8_t>();
    for (int64_t step = 10; step < 20; ++step) {
      const std::vector<float> before = weight.value().to_vector();
      ASSERT_TRUE(stage.take_step(step).is_finite());
      const std::vector<float> after = weight.value().to_vector();
      for (size_t i = 0; i < keep.size(); ++i) {
        ASSERT_TRUE(keep[i] != 0 ? after[i] != before[i] : after[i] == 0) << step << ", " << i;
      }
    }
  }
}

}  // namespace
}  // namespace shflbw
