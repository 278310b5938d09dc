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

  /// Masks the weight, or makes it dense and remembers the mask that it had.
  void impose(Mask mask);
  void release();
};

using Targets = std::vector<Target*>;

/// What every schedule does to a model: score, search, refit and mask, as the config says.
class Pruner {
 public:
  Pruner(PruneConfig config, ScheduleContext context, Ranks& ranks);
  Pruner(const Pruner&) = delete;
  Pruner& operator=(const Pruner&) = delete;

  const ScheduleContext& context() const { return context_; }
  const PrunePlan& plan() const { return plan_; }
  /// In the order of the plan.
  const Targets& targets() const { return targets_; }
  void note(const std::string& message) const;
  /// The ranks that calibrate, search and refit together.
  Ranks& ranks() const { return *ranks_; }
  void work_with(Ranks& ranks) { ranks_ = &ranks; }

  /// Lifts any masks of the layers that the plan leaves dense.
  void begin();
  /// Throws an InputError if there were layers to prune and they all kept everything.
  void check_outcome() const;
  /// Over all targets: as counted in the masks, and as planned.
  double sparsity() const;
  double planned_sparsity() const;

  /// What each layer's magnitudes are multiplied by to score them: host [M, K], or undefined.
  std::vector<Tensor> sensitivities(const Targets& layers) const;
  /// Masks for `values`, which stand in for the layers' weights, at `share` of the planned
  /// sparsity. Layers under a global threshold share it with those in the same call.
  std::vector<Mask> search(const Targets& layers, const std::vector<Tensor>& values,
                           const std::vector<Tensor>& sensitivities, double share = 1) const;
  /// Prunes the layers' weights, and refits them if the config asks.
  void cut(const Targets& layers, const std::vector<Tensor>& sensitivities, double share = 1);
  void cut(const Targets& layers, double share = 1) { cut(layers, sensitivities(layers), share); }

  /// The remembered masks.
  TensorMap state() const;
  void load_state(const TensorMap& state);

 private:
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
