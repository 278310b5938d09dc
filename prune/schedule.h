#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include <shflbw/layers/module.h>
#include <shflbw/optim/optimizer.h>
#include <shflbw/prune/config.h>

namespace shflbw {

/// Inputs on which a model is calibrated without labels.
struct CalibrationBatch {
  /// Runs the model, in whatever mode it is, and returns its logits [..., C].
  std::function<Variable()> logits;
  /// i32 [...], negative where there is only padding. Undefined if there is none.
  Tensor padding_marks;
};

/// What a trainer lends to a schedule for one stage. The model and optimizer must outlive it.
struct ScheduleContext {
  Module& model;
  Optimizer& optimizer;
  /// The stage's optimizer steps; 0 for a one-shot cut.
  int64_t steps = 0;
  /// Runs the model on calibration batch 0, 1, ... and returns the scalar training loss. The batch
  /// and its dropout must depend on the index alone, and the training data's position must not
  /// move. The schedule back-propagates if it needs to, then clears the gradients and restores the
  /// model's statistics. Gradient scores and the refit need it. Either it or `calibration_batch`
  /// also serves to refresh batch norm's statistics after the last cut.
  std::function<Variable(int64_t batch)> calibration_loss;
  /// Takes a line for the log. May be empty.
  std::function<void(const std::string& message)> note;
  /// Calibration batch 0, 1, ..., which must depend on the index alone. Reconstruction and the
  /// compute allocation need it.
  std::function<CalibrationBatch(int64_t batch)> calibration_batch;
  /// Runs the model as it will be deployed, so that the compute allocation can count each layer's
  /// multiply-adds. If it is empty, they are counted on calibration batch 0.
  std::function<void()> run_workload;
};

/// The steps over which the learning-rate schedule runs once, warm-up included:
/// RateSchedule::factor(step - first, length).
struct RateWindow {
  int64_t first = 0;
  int64_t length = 0;
};

/// A pruning method, as hooks on a training loop whose steps count from 0 within the stage:
///
///     resuming ? schedule.load_state(saved) : schedule.begin();
///     for each step:
///       forward and backward
///       schedule.before_update(step);
///       Weight::mask_gradient, clipping, Optimizer::step, Weight::mask_value
///       schedule.after_update(step);
///       perhaps a checkpoint, with schedule.state()
///     schedule.finish();
///
/// The schedule sets and lifts the weights' masks and clears the optimizer's stale moments. The
/// trainer enforces the masks and saves them. This base class does nothing, as plain training
/// needs.
class Schedule {
 public:
  explicit Schedule(int64_t steps) : steps_(steps) {}
  virtual ~Schedule() = default;
  Schedule(const Schedule&) = delete;
  Schedule& operator=(const Schedule&) = delete;

  virtual void begin() {}
  /// May add to the gradients.
  virtual void before_update(int64_t /*step*/) {}
  /// May change weights and masks, clear the gradients and restart the optimizer.
  virtual void after_update(int64_t /*step*/) {}
  /// Whether after_update(step) touches the model or the optimizer at all.
  virtual bool cuts_after(int64_t /*step*/) const { return false; }
  /// Leaves every planned layer at its target and pattern, after any number of steps.
  virtual void finish() {}

  virtual RateWindow rate_window(int64_t /*step*/) const { return {0, steps_}; }
  /// Current values to log beside the loss, such as ADMM's residual.
  virtual std::map<std::string, double> metrics() const { return {}; }

  /// All that a resumed run needs beside the model, its masks and the optimizer. The tensors are
  /// f32, i32, i64 or u8, on any device, and may be the live ones.
  virtual TensorMap state() const { return {}; }
  /// Call it once the model is loaded.
  virtual void load_state(const TensorMap& /*state*/) {}

 protected:
  int64_t steps() const { return steps_; }

 private:
  int64_t steps_;
};

/// Checks the settings against the model, throwing InputError, and changes nothing until begin().
std::unique_ptr<Schedule> make_schedule(const ScheduleConfig& schedule, const PruneConfig& prune,
                                        ScheduleContext context);

}  // namespace shflbw
