#include <algorithm>
#include <cmath>
#include <numeric>
#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/format.h>
#include <shflbw/layers/state.h>
#include <shflbw/prune/calibration.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/stop_check.h>
#include <shflbw/train/loop/process_state.h>
#include <shflbw/train/loop/progress.h>
#include <shflbw/train/run/compression.h>
#include <shflbw/train/run/compression_state.h>
#include <shflbw/train/run/cut.h>

namespace shflbw {
namespace {

uint64_t weights_hash(const Module& network) {
  uint64_t hash = 0;
  for (const Named<Parameter>& parameter : network.parameters()) {
    const Tensor host = parameter.item->value().to(Device::kCpu);
    hash = derive_seed(hash, std::string_view(static_cast<const char*>(host.raw()), host.bytes()));
  }
  return hash;
}

WeightFile copy_of_state(const Module& network) {
  WeightFile file = state_of(network);
  for (auto& [name, tensor] : file.tensors) tensor = tensor.clone();
  return file;
}

/// How many of the top classes or tokens differ, on the task's validation batches.
double changed_share(Module& network, Module& dense, Task& task) {
  const NoGrad no_grad;
  int64_t changed = 0;
  int64_t count = 0;
  task.for_each_validation_batch(single_process(), [&](const Batch& batch) {
    const Tensor ours = batch.forward(network).value().plain().to(Device::kCpu);
    const Tensor theirs = batch.forward(dense).value().plain().to(Device::kCpu);
    const auto top = [](const Tensor& logits, int64_t row) {
      const std::span own = prune::row_of(logits, row);
      return std::ranges::max_element(own) - own.begin();
    };
    for (int64_t row = 0; const int32_t label : batch.labels.to_vector<int32_t>()) {
      if (label >= 0 && top(ours, row) != top(theirs, row)) ++changed;
      ++row;
    }
    count += batch.count;
  });
  return static_cast<double>(changed) / static_cast<double>(std::max<int64_t>(count, 1));
}

class Compression {
 public:
  Compression(Model& model, Model& dense, const Sample& sample, PruneConfig prune,
              const CompressionRequest& request, const RunContext& context)
      : model_(model),
        dense_(dense),
        sample_(sample),
        prune_(std::move(prune)),
        request_(request),
        context_(context) {
    state_.identity = fmt::format("{} on {}, from weights {:x}", request.settings,
                                  sample.recovery->description(), weights_hash(dense.network()));
    if (request.resumes) resume();
  }

  void cut_once() {
    announce(1);
    if (!make_trial(prune_.sparsity))
      throw std::runtime_error("the recovery gave NaN or infinity; try a lower --sparsity");
  }

  BudgetResults search(double max_drop) {
    announce(prune::kMostTrials);
    const prune::Budget budget{sample_.has_answers ? score_of(dense_) : 100, max_drop};
    while (const std::optional<double> sparsity = budget.next_sparsity(state_.trials)) {
      context_.log << fmt::format("Trial {} of at most {}: {}\n", state_.trials.size() + 1,
                                  prune::kMostTrials, format_percent(*sparsity));
      const prune::Trial trial =
          make_trial(*sparsity) ? judge(*sparsity, budget) : prune::Trial{*sparsity, std::nan("")};
      context_.log << budget.describe(trial) << '\n';
      if (budget.allows(trial)) state_.best = copy_of_state(model_.network());
      state_.trials.push_back(trial);
      state_.step.reset();
      save({});
    }
    if (!budget.choice(state_.trials)) state_.best = {};
    load_best();
    return {budget, state_.trials};
  }

 private:
  void resume() {
    const std::string path = request_.work_file.string();
    if (!exists(request_.work_file)) {
      context_.log << "There is no saved work in " << path << ", so this starts anew\n";
      return;
    }
    CompressionState saved = CompressionState::read(request_.work_file);
    if (saved.identity != state_.identity) {
      fail_input(
          "{} holds the work of another command:\n  it was {}\n  this is {}\nRepeat that one, "
          "or delete the file to start anew",
          path, printable_text(saved.identity), printable_text(state_.identity));
    }
    state_ = std::move(saved);
    context_.log << "Resuming from " << path << '\n';
  }

  void announce(int64_t most_cuts) const {
    const NoGrad no_grad;
    const Batch batch = sample_.task->training_batch(0, 0, {});
    std::vector<Weight*> weights;
    for (const Named<Weight>& weight : model_.network().weights()) weights.push_back(weight.item);
    const std::vector<double> counts = prune::count_multiply_adds(
        model_.network(), weights, [&] { batch.forward(model_.network()); });
    batch.forward(dense_.network());  // The first pass also builds the kernels.
    const Stopwatch watch;
    batch.forward(dense_.network()).value().to(Device::kCpu);
    prune::Effort effort{.batch_seconds = watch.seconds(),
                         .batch_multiply_adds = std::accumulate(counts.begin(), counts.end(), 0.0),
                         .calibration_batches = sample_.task->batches_per_epoch(),
                         .cuts = most_cuts - std::ssize(state_.trials),
                         .steps = request_.steps};
    effort.scoring_seconds = effort.batch_seconds *
                             static_cast<double>(sample_.scored * effort.calibration_batches) /
                             static_cast<double>(sample_.calibrating);
    const double seconds = prune::seconds_for(effort, make_plan(model_.network(), prune_));
    context_.log << fmt::format("This will take {} {}", most_cuts > 1 ? "up to about" : "about",
                                format_duration(seconds));
    if (!request_.work_file.empty()) context_.log << "; after Ctrl-C or a crash, add --resume";
    context_.log << '\n';
  }

  void load_best() const {
    const bool has_best = !state_.best.tensors.empty();
    load_state(model_.network(), has_best ? state_.best : state_of(dense_.network()),
               request_.work_file.string());
  }

  /// Cuts the best model so far further, and recovers it. Returns false if that diverges.
  bool make_trial(double sparsity) {
    if (state_.step) {
      load_state(model_.network(), std::exchange(state_.current, {}), request_.work_file.string());
    } else {
      load_best();
      prune_.sparsity = sparsity;
      {
        const prune::StopCheck check([this] {
          if (StopSignals::received()) save({});
        });
        reconstruct_on(model_, dense_, *sample_.task, prune_, &state_.prices, context_.log);
      }
      state_.step = 0;
      save({});
    }
    return *state_.step == request_.steps || recover(*state_.step);
  }

  bool recover(int64_t& step) {
    constexpr double kSecondsBetweenSaves = 60;
    Task& task = *sample_.recovery;
    const StageConfig config = recovery_stage(request_.steps);
    const int64_t trial = std::ssize(state_.trials);
    const StagePlan plan{.config = config,
                         .label = config.type,
                         .steps = request_.steps,
                         .steps_per_epoch = task.batches_per_epoch(),
                         .first_epoch = trial * ceil_div(request_.steps, task.batches_per_epoch())};
    Progress progress(context_.log, context_.log_is_terminal, plan.steps - step, task.unit());
    std::unique_ptr<Model> teacher = copy_model(dense_);
    evaluate_as_trained(teacher->network(), Kernels::kDense);
    Stage stage(plan, model_.network(), task, prune_.seed, std::move(teacher), {},
                single_process());
    if (step > 0) stage.load_state(std::exchange(state_.stage, {}));
    for (Stopwatch since_saved; step < plan.steps;) {
      const Stopwatch watch;
      const StepResult result = stage.take_step(step);
      if (!result.is_finite()) {
        stage.expand_weights();
        for (const auto& [name, variable] : model_.network().learned_variables())
          variable.clear_grad();
        return false;
      }
      progress.step(plan, ++step, result, watch.seconds());
      if (step == plan.steps || StopSignals::received() ||
          since_saved.seconds() >= kSecondsBetweenSaves) {
        save(stage.state());
        since_saved = {};
      }
    }
    return true;
  }

  double score_of(Model& model) const {
    return sample_.task->evaluate(model, Split::kTest, single_process()).value;
  }

  prune::Trial judge(double sparsity, const prune::Budget& budget) const {
    model_.network().pack(Kernels::kSparse);
    const double changed = changed_share(model_.network(), dense_.network(), *sample_.recovery);
    return {sparsity, score_of(model_),
            prune::score_noise(budget.dense_score, changed, sample_.scored),
            measure_speed(model_, sample_.task->workload()).whole_model.speedup()};
  }

  /// Also where a requested stop takes effect.
  void save(TensorMap stage_state) {
    if (!request_.work_file.empty()) {
      state_.current = state_.step ? state_of(model_.network()) : WeightFile();
      state_.stage = std::move(stage_state);
      state_.write(request_.work_file);
      state_.current = {};
      state_.stage = {};
    }
    if (!StopSignals::received()) return;
    throw RunStopped(request_.work_file.empty()
                         ? "stopped by a signal"
                         : fmt::format("stopped by a signal, and saved {}; add --resume to go on",
                                       request_.work_file.string()));
  }

  Model& model_;
  Model& dense_;
  const Sample& sample_;
  PruneConfig prune_;
  const CompressionRequest& request_;
  const RunContext& context_;
  CompressionState state_;
};

}  // namespace

std::optional<BudgetResults> compress_on_sample(Model& model, Model& dense, const Sample& sample,
                                                const PruneConfig& prune,
                                                const CompressionRequest& request,
                                                const RunContext& context) {
  const StopSignals signals;
  Compression compression(model, dense, sample, prune, request, context);
  if (request.max_drop) return compression.search(*request.max_drop);
  compression.cut_once();
  return std::nullopt;
}

}  // namespace shflbw
