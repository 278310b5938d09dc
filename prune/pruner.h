#pragma once

#include <string>
#include <vector>

#include <shflbw/prune/calibration.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/prune/target.h>

namespace shflbw::prune {

/// What every schedule does to a model: score, search, refit and mask, as the config says.
class Pruner {
 public:
  /// A cut without training needs no `optimizer`.
  Pruner(PruneConfig config, CutContext context, Ranks& ranks, Optimizer* optimizer = nullptr);
  Pruner(const Pruner&) = delete;
  Pruner& operator=(const Pruner&) = delete;

  const PruneConfig& config() const { return config_; }
  const CutContext& context() const { return context_; }
  Optimizer& optimizer() const { return *optimizer_; }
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
  /// begin(), one cut of all targets, and finish().
  void cut_once();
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
  enum class Steps : uint8_t { kAllocate, kReconstruct, kBoth };

  void lift_unplanned_masks() const;
  Targets allocated_by_compute() const;
  /// Runs the layerwise loop.
  void calibrate(const Targets& layers, const std::vector<MaskSpec>& specs, Steps steps) const;
  void note_cut(const Targets& layers, double share) const;
  std::vector<MaskSpec> specs_for(const Targets& layers, const std::vector<Tensor>& scores,
                                  double share) const;
  void refit(const Targets& layers, const std::vector<Mask>& masks) const;

  PruneConfig config_;
  CutContext context_;
  Optimizer* optimizer_;
  Ranks* ranks_;
  PrunePlan plan_;
  std::vector<Target> owned_targets_;
  Targets targets_;
};

/// The most memory that a cut of the plan's layers takes.
int64_t cut_bytes(const PrunePlan& plan, const PruneConfig& config);

}  // namespace shflbw::prune
