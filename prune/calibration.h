#pragma once

// What pruning learns from running the model on calibration batches. The model is left as it was,
// but for its gradients, which are cleared. Each rank sees its part of every batch, and all get the
// result for the whole.

#include <span>
#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/prune/reconstruction/prices.h>
#include <shflbw/prune/reconstruction/statistics.h>
#include <shflbw/prune/schedule.h>

namespace shflbw::prune {

/// A ScheduleContext without the optimizer, which a cut without training does not have.
struct CutContext {
  explicit CutContext(Module& network) : model(network) {}
  CutContext(const ScheduleContext& schedule);

  Module& model;
  int64_t steps = 0;
  decltype(ScheduleContext::calibration_loss) calibration_loss;
  decltype(ScheduleContext::note) note;
  decltype(ScheduleContext::calibration_batch) calibration_batch;
  decltype(ScheduleContext::run_workload) run_workload;
  /// As in CutRequest.
  Prices* prices = nullptr;
};

/// Undoes the side effects of calibration when it goes out of scope.
class CalibrationScope {
 public:
  /// kEvaluation turns dropout and batch statistics off. Weights may then be packed.
  enum class Mode : uint8_t { kAsItIs, kEvaluation };

  explicit CalibrationScope(Module& model, Mode mode = Mode::kAsItIs);
  ~CalibrationScope();
  CalibrationScope(const CalibrationScope&) = delete;
  CalibrationScope& operator=(const CalibrationScope&) = delete;

  void clear_gradients() const;

 private:
  Module& model_;
  bool was_training_;
  /// Each of batch norm's statistics that training mode would move, and its value.
  std::vector<std::pair<Tensor, Tensor>> statistics_;
};

/// For each weight, sqrt(mean g^2) over the batches, as host [M, K]; ones if no gradient came. The
/// gates of an LSTM are scaled to the same mean, or those with small gradients would lose all.
std::vector<Tensor> gradient_sizes(const CutContext& context, int64_t batches,
                                   std::span<Weight* const> weights, Ranks& ranks);

/// Of a sample of each weight's inputs, with the model in its own mode.
std::vector<LayerStatistics> input_statistics(const CutContext& context, int64_t batches,
                                              std::span<Weight* const> weights, Ranks& ranks);

/// Sets batch norm's running statistics to their means over the batches, if the context has any.
/// Each rank runs them all, so the result does not depend on the number of ranks.
void refresh_statistics(const CutContext& context, int64_t batches);

/// For each weight, the multiply-adds that it takes, when dense, while `run` evaluates the model.
std::vector<double> count_multiply_adds(Module& model, std::span<Weight* const> weights,
                                        const std::function<void()>& run);

}  // namespace shflbw::prune
