#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include <shflbw/prune/recovery/recovery.h>
#include <shflbw/prune/schedule.h>
#include <shflbw/train/loop/checkpoint.h>
#include <shflbw/train/loop/gradient_exchange.h>
#include <shflbw/train/loop/weight_keeper.h>
#include <shflbw/train/plan/run_plan.h>

namespace shflbw {

struct StepResult {
  LossSum loss;
  double learning_rate = 0;
  /// Before clipping.
  double gradient_norm = 0;

  bool is_finite() const;
};

/// Evaluation mode in the precision of training, for validation and the teacher. Packed kernels
/// have that precision on the CPU, but on a GPU they have 16 bits, which a sound model can
/// overflow.
void evaluate_as_trained(Module& network, Kernels on_cpu);

/// The optimizer, the pruning schedule and the steps of one stage, of any type.
class Stage {
 public:
  /// `teacher` is the dense model, in evaluation mode, if the stage distills. `note` takes lines
  /// for the log. `run_workload` is ScheduleContext's.
  Stage(const StagePlan& plan, Module& network, Task& task, uint64_t seed,
        std::unique_ptr<Model> teacher, std::function<void(const std::string&)> note, Ranks& ranks,
        std::function<void()> run_workload = {});

  /// The ranks that divide each step's batches. All of them get the result for the whole.
  Ranks& ranks() const { return *ranks_; }
  void work_with(Ranks& ranks) { ranks_ = &ranks; }

  /// Changes no weight unless the result is finite. It may leave weights compact.
  StepResult take_step(int64_t step);
  /// Call it before anything but another step reads the network.
  void expand_weights();

  Schedule& schedule() { return *schedule_; }
  WeightKeeper& keeper() { return keeper_; }

  /// Expands the weights.
  TensorMap state();
  /// In place of schedule().begin(). The optimizer goes on in the tensors of `state` themselves.
  void load_state(const TensorMap& state);

 private:
  void choose_kernels();
  LossSum accumulate_gradients(int64_t step);
  Variable batch_loss(const Batch& batch, bool with_teacher);
  Batch calibration_examples(int64_t index, const BatchShare& share);
  Variable calibration_loss(int64_t index);
  CalibrationBatch calibration_batch(int64_t index);
  double learning_rate(int64_t step) const;

  const StagePlan& plan_;
  Module& network_;
  Task& task_;
  uint64_t seed_;
  std::unique_ptr<Model> teacher_;
  std::function<void(const std::string&)> note_;
  Ranks* ranks_;
  bool may_compact_;
  /// How many weights were compact in the last step.
  int compact_count_ = 0;
  /// Lasts for a step, and is absent for a single rank.
  std::optional<GradientExchange> exchange_;
  std::vector<Named<Weight>> weights_;
  /// Null unless the stage recovers.
  std::unique_ptr<prune::Recovery> recovery_;
  Optimizer optimizer_;
  std::unique_ptr<Schedule> schedule_;
  WeightKeeper keeper_;
};

}  // namespace shflbw
