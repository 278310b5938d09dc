#pragma once

#include <optional>
#include <string>
#include <vector>

#include <shflbw/prune/schedule_setup.h>

namespace shflbw::prune {

/// A layer that the plan prunes.
struct Target : PlannedLayer {
  Weight* weight = nullptr;
  /// While the weight is dense, the mask that its next search starts from.
  std::optional<Mask> remembered;

  /// The mask that the next search starts from, or null.
  const Mask* last_mask() const { return remembered ? &*remembered : weight->mask(); }
  /// Masks the weight, or makes it dense and remembers the mask that it had.
  void impose(Mask mask);
  void release();
};

using Targets = std::vector<Target*>;

std::vector<Weight*> weights_of(const Targets& layers);
/// Gives all ranks the mask that `owner` found for the layer.
void broadcast_mask(Mask& mask, const PlannedLayer& layer, int owner, Ranks& ranks);

/// What every schedule does to a model: score, search, refit and mask, as the config says.
class Pruner {
 public:
  Pruner(PruneConfig config, ScheduleContext context, Ranks& ranks);
  Pruner(const Pruner&) = delete;
  Pruner& operator=(const Pruner&) = delete;

  const PruneConfig& config() const { return config_; }
  const ScheduleContext& context() const { return context_; }
  const PrunePlan& plan() const { return plan_; }
  /// In the order of the plan.
  const Targets& targets() const { return targets_; }
  void note(const std::string& message) const;
  /// The ranks that calibrate, search and refit together.
  Ranks& ranks() const { return *ranks_; }
  void work_with(Ranks& ranks) { ranks_ = &ranks; }

  /// Lifts any masks of the layers that the plan leaves dense, and settles a compute allocation.
  void begin();
  /// Follows the last cut, and refreshes batch norm's statistics if that has left them stale.
  /// Throws an InputError if there were layers to prune and they all kept everything.
  void finish() const;
  /// Over all targets: as counted in the masks, and as planned.
  double sparsity() const;
  double planned_sparsity() const;

  /// What each layer's magnitudes are multiplied by to score them: host [M, K], or undefined.
  std::vector<Tensor> sensitivities(const Targets& layers) const;
  /// The same from the first so many calibration batches.
  std::vector<Tensor> sensitivities(const Targets& layers, int64_t batches) const;
  /// Masks for `values`, which stand in for the layers' weights, at `share` of the planned
  /// sparsity. Layers under a global threshold share it with those in the same call.
  std::vector<Mask> search(const Targets& layers, const std::vector<Tensor>& values,
                           const std::vector<Tensor>& sensitivities, double share = 1) const;
  /// Prunes the layers' weights, and refits or reconstructs them if the config asks.
  void cut(const Targets& layers, const std::vector<Tensor>& sensitivities, double share = 1);
  void cut(const Targets& layers, double share = 1);
  /// Masks a layer, and brings the optimizer's state for it up to date.
  void impose(Target& layer, Mask mask) const;

  /// The remembered masks, and the sparsities of a compute allocation.
  TensorMap state() const;
  void load_state(const TensorMap& state);

 private:
  Targets allocated_by_compute() const;
  std::vector<MaskSpec> specs_for(const Targets& layers, const std::vector<Tensor>& scores,
                                  double share) const;
  void refit(const Targets& layers, const std::vector<Mask>& masks) const;

  PruneConfig config_;
  ScheduleContext context_;
  Ranks* ranks_;
  PrunePlan plan_;
  std::vector<Target> owned_targets_;
  Targets targets_;
};

/// The most memory that a cut of the plan's layers takes.
int64_t cut_bytes(const PrunePlan& plan, const PruneConfig& config);

}  // namespace shflbw::prune
