#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include <shflbw/core/error.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/prune/stop_check.h>
#include <shflbw/train/loop/metrics_log.h>
#include <shflbw/train/loop/pending_losses.h>
#include <shflbw/train/loop/process_state.h>
#include <shflbw/train/loop/progress.h>
#include <shflbw/train/loop/trainer.h>

namespace shflbw {
namespace {

bool has_finite_parameters(const Module& network) {
  return std::ranges::all_of(network.parameters(), [](const Named<Parameter>& parameter) {
    const Tensor host = parameter.item->value().to(Device::kCpu);
    return std::all_of(host.data(), host.data() + host.size(),
                       [](float value) { return std::isfinite(value); });
  });
}

/// The mean loss of a network in evaluation mode, without smoothing.
double validation_loss(Module& network, Task& task, Ranks& ranks) {
  const NoGrad no_grad;
  PendingLosses losses;
  int64_t count = 0;
  task.for_each_validation_batch(ranks, [&](const Batch& batch) {
    losses.add(cross_entropy(batch.forward(network), batch.labels).value());
    count += batch.count;
  });
  const std::vector<double> total = ranks.sum({losses.sum(), static_cast<double>(count)});
  return total[0] / total[1];
}

/// The steps of the phases that teams of ranks should now train side by side: as many as there can
/// be equal teams, so that no rank idles. Fewer than two if the ranks should stay together.
std::vector<RateWindow> phases_for_teams(const IndependentPhases* schedule, const Ranks& ranks) {
  if (schedule == nullptr) return {};
  std::vector<RateWindow> phases = schedule->independent_phases();
  while (!phases.empty() && ranks.size() % std::ssize(phases) != 0) phases.pop_back();
  return phases;
}

int64_t steps_before(const Run& run) {
  const std::vector<StagePlan>& stages = run.plan.stages;
  if (run.state.stage == std::ssize(stages)) return run.plan.total_steps;
  return stages[run.state.stage].first_step + run.state.step;
}

class Trainer {
 public:
  explicit Trainer(Run& run)
      : run_(run),
        state_(run.state),
        network_(run.model.network()),
        progress_(run.log, run.context.log_is_terminal, run.plan.total_steps - steps_before(run),
                  run.task.unit()) {
    if (run.ranks.is_first()) metrics_.emplace(run.folder.metrics(), state_.metrics_bytes);
  }

  void run_stages(TensorMap& saved) {
    save_dense_model_if_due();
    while (state_.stage < std::ssize(run_.plan.stages)) {
      run_stage(std::exchange(saved, {}));
      ++state_.stage;
      state_.step = 0;
      save_dense_model_if_due();
      save_checkpoint({});
    }
  }

 private:
  const StagePlan& plan() const { return run_.plan.stages[state_.stage]; }

  void run_stage(TensorMap saved) {
    std::unique_ptr<Model> teacher;
    if (plan().distills) {
      const std::filesystem::path path = run_.folder.dense_model();
      teacher = restore_model(read_weight_file(path), path.string());
      teacher->network().move_to(network_.device());
      evaluate_as_trained(teacher->network(), Kernels::kDense);
    }
    Stage stage(
        plan(), network_, run_.task, run_.config.seed, std::move(teacher),
        [this](const std::string& message) { progress_.note(plan(), message); }, run_.ranks,
        [this] { run_.task.workload().run(run_.model); });
    const prune::StopCheck in_later_cuts([this] { say_that_a_stop_must_wait(); });
    if (state_.step == 0) {
      begin_schedule(stage);
    } else {
      stage.load_state(std::exchange(saved, {}));
    }
    auto* independent = dynamic_cast<IndependentPhases*>(&stage.schedule());
    while (state_.step < plan().steps) {
      const std::vector<RateWindow> phases = phases_for_teams(independent, run_.ranks);
      if (phases.size() > 1) {
        train_side_by_side(stage, *independent, phases);
      } else {
        take_step(stage);
      }
      if (state_.step < plan().steps) between_steps(stage);
    }
    end_stage(stage);
  }

  /// A first cut can be given up, since the run was saved just before it. Ranks must stop together.
  void begin_schedule(Stage& stage) {
    std::optional<prune::StopCheck> check;
    if (run_.ranks.size() == 1) {
      check.emplace([this] {
        if (!has_stop_signal()) return;
        throw RunStopped(fmt::format(
            "stopped by a signal during the cut of stage {}; add --resume to start that cut again",
            plan().label));
      });
    }
    stage.schedule().begin();
  }

  void say_that_a_stop_must_wait() {
    if (!has_stop_signal() || std::exchange(has_said_to_wait_, true)) return;
    progress_.note(plan(),
                   "the run will save and stop after this cut; press Ctrl-C again to end it now");
  }

  /// The first team stands where a single process would, so its checkpoints suit any number of
  /// ranks. They lack the other teams' work, which a resumed run does again.
  void train_side_by_side(Stage& stage, IndependentPhases& schedule,
                          const std::vector<RateWindow>& phases) {
    Ranks& all = run_.ranks;
    const int team = all.rank() / (all.size() / static_cast<int>(phases.size()));
    const std::unique_ptr<Ranks> members = all.split(team);
    progress_.note(plan(),
                   fmt::format("{} phases train side by side, on {} rank{} each", phases.size(),
                               members->size(), members->size() == 1 ? "" : "s"));
    stage.expand_weights();
    stage.work_with(*members);
    schedule.fork(team, *members);
    held_metrics_.clear();
    if (team > 0) {
      state_.step = phases[team].first;
      state_.unlogged = {};
      between_steps(stage);
    }
    const int64_t own_end = phases[team].first + phases[team].length;
    while (state_.step < own_end) {
      take_step(stage);
      if (state_.step < own_end) between_steps(stage);
    }
    stage.expand_weights();
    all.barrier();
    schedule.join();
    stage.work_with(all);

    for (const std::string& lines : all.gather(members->is_first() ? held_metrics_ : "")) {
      if (metrics_) metrics_->append(lines);
    }
    state_.step = phases.back().first + phases.back().length;
    state_.unlogged = {};
    progress_.skip(state_.step - own_end);
  }

  void between_steps(Stage& stage) {
    if (state_.step % plan().steps_per_epoch == 0) end_epoch(stage);
    is_asked_to_stop_ = stage.ranks().sum({wants_to_stop() ? 1.0 : 0.0}).front() > 0;
    if (is_checkpoint_due()) save_checkpoint(stage.state());
  }

  bool has_stop_signal() const { return run_.context.stops_on_signals && StopSignals::received(); }
  bool wants_to_stop() const { return has_caller_stopped_ || has_stop_signal(); }

  void add_metrics(const Json& record) {
    if (metrics_) {
      metrics_->append(record.dump() + "\n");
    } else {
      held_metrics_ += record.dump() + "\n";
    }
  }

  void take_step(Stage& stage) {
    const Stopwatch watch;
    const StepResult result = stage.take_step(state_.step);
    ++state_.step;
    if (!result.is_finite()) {
      fail_diverged(std::isfinite(result.loss.sum) ? "the gradient" : "the loss");
    }
    progress_.step(plan(), state_.step, result, watch.seconds());
    const auto& on_step = run_.context.on_step;
    if (on_step && !on_step(run_.plan, plan(), steps_before(run_), result))
      has_caller_stopped_ = true;
    state_.unlogged.add(result.loss);
    if (state_.step % log_interval() != 0 && state_.step < plan().steps) return;
    Json line = record("train");
    line.set("loss", std::exchange(state_.unlogged, {}).mean());
    line.set("lr", result.learning_rate).set("grad_norm", result.gradient_norm);
    for (const auto& [name, value] : stage.schedule().metrics()) line.set(name, value);
    add_metrics(line);
  }

  int64_t log_interval() const {
    const int64_t asked = run_.config.log_every_steps;
    return asked > 0 ? asked : std::clamp<int64_t>(plan().steps / 100, 1, 100);
  }

  Json record(const char* event) const {
    const double sparsity = count_zeros(network_, run_.plan.pruned_names).sparsity();
    return Json::object({{"event", event},
                         {"stage", state_.stage},
                         {"type", plan().config.type},
                         {"step", steps_before(run_)},
                         {"epoch", plan().epochs_after(state_.step)},
                         {"sparsity", sparsity}});
  }

  void end_epoch(Stage& stage) {
    stage.expand_weights();
    const int64_t epoch = ceil_div(state_.step, plan().steps_per_epoch);
    const int64_t every = plan().config.validation.every_epochs;
    std::optional<double> quality;
    if (every > 0 && (epoch % every == 0 || state_.step == plan().steps)) {
      const double epochs = plan().epochs_after(state_.step);
      quality = validate(stage.ranks(),
                         epochs > 0 ? fmt::format("epoch {:.4g}", epochs) : "after the cut");
    }
    stage.keeper().offer(epoch, quality);
  }

  void end_stage(Stage& stage) {
    stage.expand_weights();
    if (!has_finite_parameters(network_)) fail_diverged("a weight");
    stage.schedule().finish();
    end_epoch(stage);
    if (const std::optional<std::string> kept = stage.keeper().apply()) {
      progress_.note(plan(), "keeping " + *kept);
      if (plan().config.validation.every_epochs > 0) validate(stage.ranks(), "kept weights");
    }
    add_metrics(record("stage_end"));
  }

  /// Returns a figure that is higher for better weights; nothing without validation data.
  std::optional<double> validate(Ranks& ranks, const std::string& when) {
    if (!run_.task.has(Split::kValidation)) return std::nullopt;
    evaluate_as_trained(network_, trains_sparse() ? Kernels::kSparse : Kernels::kDense);
    const double loss = validation_loss(network_, run_.task, ranks);
    if (!std::isfinite(loss)) fail_diverged("the validation loss");
    double quality = -loss;
    Json line = record("validation").set("loss", loss);
    std::string message = fmt::format("{}: validation loss {:.4f}", when, loss);
    if (plan().config.validation.by == ValidationConfig::Measure::kMetric) {
      quality = run_.task.evaluate(run_.model, Split::kValidation, ranks).value;
      line.set(run_.task.metric(), quality);
      message += fmt::format(", {} {:.2f}", run_.task.metric(), quality);
    }
    network_.set_training(true);
    add_metrics(line);
    progress_.note(plan(), message);
    return quality;
  }

  bool trains_sparse() const {
    return plan().config.update.sparse_kernels &&
           std::ranges::any_of(network_.weights(), &Weight::pays_to_compact, &Named<Weight>::item);
  }

  void save_dense_model_if_due() const {
    if (run_.plan.has_dense_model && state_.stage == run_.plan.dense_stages && state_.step == 0) {
      if (run_.ranks.is_first()) write_weight_file(run_.folder.dense_model(), run_.model_file());
      run_.ranks.barrier();  // All ranks may read it, as a teacher.
    }
  }

  bool is_checkpoint_due() const {
    const CheckpointConfig& config = run_.config.checkpoint;
    const int64_t every = config.every_steps;
    return is_asked_to_stop_ ||
           (every > 0 && steps_before(run_) / every > checkpoint_step_ / every) ||
           (config.every_minutes > 0 && since_checkpoint_.seconds() >= 60 * config.every_minutes);
  }

  /// Also where a requested stop takes effect: the first rank's error ends the others.
  void save_checkpoint(const TensorMap& stage_state) {
    checkpoint_step_ = steps_before(run_);
    state_.seconds += std::exchange(since_checkpoint_, {}).seconds();
    if (!run_.ranks.is_first()) return;
    // Broken weights must not rotate the last good checkpoint away.
    if (state_.step > 0 && !has_finite_parameters(network_)) fail_diverged("a weight");
    state_.metrics_bytes = metrics_->bytes();
    WeightFile file = run_.model_file();
    add_training_state(file, state_, stage_state);
    const std::filesystem::path path = run_.folder.checkpoint(steps_before(run_), state_.stage);
    write_weight_file(path, file);
    run_.folder.rotate_checkpoints(run_.config.checkpoint.keep);
    if (is_asked_to_stop_ || wants_to_stop()) {
      throw RunStopped(
          fmt::format("stopped by {} after step {} of {}, and saved {}; {} to go on",
                      has_caller_stopped_ ? "the progress callback" : "a signal",
                      steps_before(run_), run_.plan.total_steps, path.string(),
                      has_caller_stopped_ ? "set RunOptions::resume" : "add --resume"));
    }
  }

  [[noreturn]] void fail_diverged(const char* what) const {
    const std::optional<std::filesystem::path> last = run_.folder.latest_checkpoint();
    throw std::runtime_error(fmt::format(
        "{} became NaN or infinite at step {} of stage {}; try a lower optimizer.lr, a warm-up or "
        "optimizer.clip_norm. {}",
        what, state_.step, plan().label,
        last ? "The last good checkpoint is " + last->string() : "There is no checkpoint yet."));
  }

  Run& run_;
  RunState& state_;
  Module& network_;
  /// The first rank's. The others hold their lines, which matter if they train a phase without it.
  std::optional<MetricsLog> metrics_;
  std::string held_metrics_;
  Progress progress_;
  Stopwatch since_checkpoint_;
  int64_t checkpoint_step_ = steps_before(run_);
  bool has_caller_stopped_ = false;
  bool has_said_to_wait_ = false;
  /// Whether any rank wants to stop.
  bool is_asked_to_stop_ = false;
};

}  // namespace

WeightFile Run::model_file() const {
  WeightFile file = to_weight_file(model);
  copy_origin(origin, file);
  return file;
}

void train_stages(Run& run, TensorMap stage_state) {
  std::optional<StopSignals> signals;
  if (run.context.stops_on_signals) signals.emplace();
  Trainer(run).run_stages(stage_state);
}

}  // namespace shflbw
