#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/prune/saved_state.h>
#include <shflbw/prune/schedules/methods.h>
#include <shflbw/prune/schedules/partitions.h>
#include <shflbw/prune/schedules/phases.h>

namespace shflbw::prune {
namespace {

constexpr const char* kPhaseKey = "phase";
constexpr const char* kStartPrefix = "start.";
constexpr const char* kMergedPrefix = "merged.";

Phases phases_of(const GrowAndPruneConfig& config, int64_t partitions, int64_t steps) {
  return {steps, config.interval, config.rounds * partitions};
}

/// In each phase one partition trains dense, and is cut at its end. This is the cyclic form.
class GrowAndPrune : public PruningSchedule {
 public:
  GrowAndPrune(const GrowAndPruneConfig& config, std::unique_ptr<Pruner> pruner)
      : PruningSchedule(std::move(pruner)),
        partitions_(find_partitions(config)),
        phases_(phases_of(config, partition_count(), steps())),
        restart_(config.restart) {}

  void begin() override {
    pruner().begin();
    first_cut();
    grow();
  }

  void after_update(int64_t step) override {
    if (!cuts_after(step)) return;
    pruner().cut(partition(grown()));
    start_next_phase();
  }

  bool cuts_after(int64_t step) const override {
    return phases_.ends_with(step) && step + 1 < steps();
  }

  void finish() override {
    end_stage();
    pruner().finish();
  }

  RateWindow rate_window(int64_t step) const override {
    return restart_ ? phases_.window(phases_.index_of(step)) : Schedule::rate_window(step);
  }

  std::map<std::string, double> metrics() const override {
    return {{"dense_partition", static_cast<double>(grown() + 1)}};
  }

  TensorMap state() const override {
    TensorMap state = pruner().state();
    save_count(state, kPhaseKey, phase_);
    return state;
  }

  void load_state(const TensorMap& state) override {
    pruner().load_state(state);
    phase_ = read_count(state, kPhaseKey);
  }

 protected:
  int64_t partition_count() const { return std::ssize(partitions_); }
  const Targets& partition(int64_t index) const { return partitions_[index]; }
  int64_t grown() const { return phase_ % partition_count(); }

  const Phases& phases() const { return phases_; }
  int64_t phase() const { return phase_; }
  void set_phase(int64_t phase) { phase_ = phase; }

  void grow() {
    Optimizer& optimizer = pruner().optimizer();
    for (Target* layer : partition(grown())) {
      if (layer->weight->mask() != nullptr)
        optimizer.regrow_pruned(layer->name, layer->weight->keep());
      layer->release();
    }
    if (restart_) optimizer.restart();
    pruner().note(fmt::format("phase {} of {}: partition {} trains dense", phase_ + 1,
                              phases_.count(), grown() + 1));
  }

  void start_next_phase() {
    change_partition();
    ++phase_;
    grow();
  }

  /// The first partition is about to grow, and cutting it would only lose what it has learned.
  virtual void first_cut() {
    for (int64_t i = 1; i < partition_count(); ++i) pruner().cut(partition(i));
  }
  /// Called once the grown partition has been cut.
  virtual void change_partition() {}
  virtual void end_stage() { pruner().cut(partition(grown())); }

 private:
  std::vector<Targets> find_partitions(const GrowAndPruneConfig& config) const {
    std::vector<Targets> partitions;
    for (const std::vector<std::string>& names : partition_layers(config, pruner().plan())) {
      Targets& layers = partitions.emplace_back();
      for (const std::string& name : names) {
        layers.push_back(*std::ranges::find(pruner().targets(), name, &Target::name));
      }
    }
    return partitions;
  }

  std::vector<Targets> partitions_;
  Phases phases_;
  bool restart_;
  int64_t phase_ = 0;
};

/// Every phase of a round starts from the same model, and contributes the tensors that its
/// partition owns to the model of the next round. The phases of a round are thus independent.
class ParallelGrowAndPrune final : public GrowAndPrune, public IndependentPhases {
 public:
  ParallelGrowAndPrune(const GrowAndPruneConfig& config, std::unique_ptr<Pruner> lent)
      : GrowAndPrune(config, std::move(lent)),
        owners_(tensor_owners(config, pruner().config().method, pruner().plan(),
                              pruner().context().model)),
        all_ranks_(pruner().ranks()) {}

  bool cuts_after(int64_t step) const override {
    return !is_forked() && GrowAndPrune::cuts_after(step);
  }

  std::vector<RateWindow> independent_phases() const override {
    const int64_t end = std::min(phases().count(), round_up(phase() + 1, partition_count()));
    std::vector<RateWindow> windows;
    for (int64_t i = phase(); i < end; ++i) windows.push_back(phases().window(i));
    return windows;
  }

  void fork(int team, Ranks& members) override {
    pruner().work_with(members);
    if (team == 0) return;
    for (int64_t i = 0; i < partition_count(); ++i) restore(kStartPrefix, i);
    set_phase(phase() + team);
    grow();
  }

  void join() override {
    pruner().cut(partition(grown()));
    const int team_size = pruner().ranks().size();
    const int own_team = all_ranks_.rank() / team_size;
    const int64_t first_phase = phase() - own_team;
    pruner().work_with(all_ranks_);
    for (int team = 0; team * team_size < all_ranks_.size(); ++team) {
      set_phase(first_phase + team);
      // On the other teams, this only makes room for the broadcast.
      for (const auto& [key, tensor] : store(kMergedPrefix, grown())) {
        all_ranks_.broadcast(tensor, team * team_size);
      }
    }
    restore(kMergedPrefix, grown());
    is_last_cut_made_ = phase() + 1 == phases().count();
    if (!is_last_cut_made_) start_next_phase();
  }

  TensorMap state() const override {
    TensorMap state = GrowAndPrune::state();
    state.insert(copies_.begin(), copies_.end());
    return state;
  }

  void load_state(const TensorMap& state) override {
    GrowAndPrune::load_state(state);
    copies_.clear();
    for (const auto& [key, tensor] : state) {
      if (key.starts_with(kStartPrefix) || key.starts_with(kMergedPrefix)) {
        copies_[key] = tensor.clone();
      }
    }
  }

 private:
  bool is_forked() const { return &pruner().ranks() != &all_ranks_; }

  void first_cut() override {
    for (int64_t i = 0; i < partition_count(); ++i) pruner().cut(partition(i));
    start_round();
  }

  void change_partition() override {
    if (grown() + 1 == partition_count()) {
      merge();
      start_round();
      return;
    }
    store(kMergedPrefix, grown());
    for (int64_t i = 0; i < partition_count(); ++i) restore(kStartPrefix, i);
  }

  void end_stage() override {
    if (!is_last_cut_made_) GrowAndPrune::end_stage();
    merge();
  }

  void start_round() {
    copies_.clear();
    for (int64_t i = 0; i < partition_count(); ++i) store(kStartPrefix, i);
  }

  /// Partitions whose turn has not come in this round stay as it found them.
  void merge() {
    for (int64_t i = 0; i < partition_count(); ++i) {
      if (i != grown()) restore(i < grown() ? kMergedPrefix : kStartPrefix, i);
    }
  }

  /// Returns the copies that it made.
  TensorMap store(const std::string& prefix, int64_t owner) {
    TensorMap stored;
    for (const Named<Parameter>& parameter : pruner().context().model.parameters()) {
      if (owners_.at(parameter.name) != owner) continue;
      stored[prefix + parameter.name] = parameter.item->value().to(Device::kCpu).clone();
    }
    for (const Target* layer : partition(owner)) {
      save_mask(stored, prefix + layer->name, *layer->weight->mask());
    }
    for (const auto& [key, tensor] : stored) copies_[key] = tensor;
    return stored;
  }

  void restore(const std::string& prefix, int64_t owner) {
    for (const Named<Parameter>& parameter : pruner().context().model.parameters()) {
      if (owners_.at(parameter.name) != owner) continue;
      const Tensor& value = parameter.item->value();
      value.copy_from(read_tensor(copies_, prefix + parameter.name, value.shape()));
    }
    for (Target* layer : partition(owner)) {
      layer->impose(read_mask(copies_, prefix + layer->name, *layer));
    }
  }

  std::map<std::string, int64_t> owners_;
  /// The values and masks that the round started from, and those that its phases have produced.
  TensorMap copies_;
  Ranks& all_ranks_;
  bool is_last_cut_made_ = false;
};

}  // namespace

std::unique_ptr<Schedule> build(const GrowAndPruneConfig& config, std::unique_ptr<Pruner> pruner) {
  if (config.mode == GrowAndPruneConfig::Mode::kParallel) {
    return std::make_unique<ParallelGrowAndPrune>(config, std::move(pruner));
  }
  return std::make_unique<GrowAndPrune>(config, std::move(pruner));
}

Lines describe(const GrowAndPruneConfig& config, const PrunePlan& plan, int64_t steps) {
  check_at_least("interval", config.interval, 0);
  check_at_least("rounds", config.rounds, 1);
  const bool parallel = config.mode == GrowAndPruneConfig::Mode::kParallel;
  if (parallel && !config.restart) {
    fail_input("parallel Grow-and-Prune needs restart: its copies cannot share an optimizer");
  }
  const auto partitions = partition_layers(config, plan);
  const Phases phases = phases_of(config, std::ssize(partitions), steps);
  Lines lines{fmt::format("{} {} phases of {} steps, each with one partition dense", phases.count(),
                          parallel ? "parallel" : "cyclic", phases.window(0).length)};
  for (size_t i = 0; i < partitions.size(); ++i) {
    const std::vector<std::string>& names = partitions[i];
    lines.push_back(fmt::format("partition {}: {}", i + 1, names.front()));
    if (names.size() > 1)
      lines.back() += fmt::format(" to {} ({} layers)", names.back(), names.size());
  }
  return lines;
}

}  // namespace shflbw::prune
