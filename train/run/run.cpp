#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/train/loop/gradient_exchange.h>
#include <shflbw/train/loop/process_state.h>
#include <shflbw/train/loop/trainer.h>
#include <shflbw/train/plan/dry_run.h>
#include <shflbw/train/report/report.h>
#include <shflbw/train/run/imported_model.h>
#include <shflbw/train/run/run.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

/// What a run starts from: a checkpoint, `model.init`, or nothing.
struct StartingPoint {
  std::optional<WeightFile> weights;
  std::string source;
  RunState state;
  bool is_checkpoint = false;
};

StartingPoint fresh_start(const RunConfig& config, std::ostream& log) {
  StartingPoint start{.source = config.init.path.string()};
  if (!config.init.path.empty()) {
    start.weights = import_weights(config.init, log);
    start.state.starts_sparse = !start.weights->masks.empty();
  }
  return start;
}

StartingPoint resumed_start(const RunConfig& config, const RunFolder& folder, std::ostream& log) {
  const std::string name = folder.path().string();
  const std::optional<fs::path> latest = folder.latest_checkpoint();
  if (!latest) {
    if (fs::exists(folder.model())) {
      fail_input("{} holds a model but no checkpoint to resume from; choose another --out", name);
    }
    if (fs::exists(folder.config()) && !folder.holds_failed_start()) {
      require_same_config(read_file(folder.config()), config.resolved_yaml, name);
    }
    log << name << " has no checkpoint, so the run starts from the beginning\n";
    return fresh_start(config, log);
  }
  StartingPoint start{.source = latest->string(), .is_checkpoint = true};
  try {
    start.weights = read_weight_file(*latest);
    start.state = run_state_of(*start.weights, start.source);
  } catch (const InputError& error) {
    fail_input("{}\nRemove that file to resume from the checkpoint before it.", error.what());
  }
  require_same_config(start.state.config_yaml, config.resolved_yaml, name);
  log << "Resuming from " << start.source << '\n';
  return start;
}

void set_initial_weights(Module& network, const RunConfig& config, StartingPoint& start,
                         std::ostream& log) {
  const std::vector<std::string> new_tensors = config.task->new_tensors();
  if (!start.weights || !new_tensors.empty())
    network.initialize(derive_seed(config.seed, "weights"));
  if (!start.weights) return;
  if (!new_tensors.empty()) {
    if (start.is_checkpoint) {
      fail_input("cannot resume from {}: the data now has other classes", start.source);
    }
    take_tensors_from(network, new_tensors, *start.weights);
    start.state.starts_new_classifier = true;
    log << fmt::format(
        "warning: {} has no classifier for these classes, so a new one starts from random "
        "weights{}\n",
        start.source,
        config.dense_stage_count() > 0
            ? ""
            : ". The cut keeps more, and has a dense score to compare with, after a train stage");
  }
  load_imported(network, *start.weights, start.source);
}

Start start_of(const RunConfig& config, const RunState& state) {
  if (state.starts_sparse) return Start::kSparse;
  const bool is_trained = !config.init.path.empty() && !state.starts_new_classifier;
  return is_trained ? Start::kTrained : Start::kUntrained;
}

void keep_earlier_attempt(const RunConfig& config, const RunFolder& folder, std::ostream& log) {
  if (const std::optional<fs::path> attempt = folder.set_attempt_aside(config.init.path)) {
    log << fmt::format(
        "warning: an earlier run in {} left no checkpoint; its files are now in {}\n",
        folder.path().string(), attempt->string());
  }
}

void check_resumed_state(const StartingPoint& start, const RunPlan& plan, const Task& task,
                         const Ranks& ranks, std::ostream& log) {
  const RunState& state = start.state;
  if (state.batches_per_epoch != task.batches_per_epoch()) {
    fail_input("cannot resume from {}: the data has changed, from {} batches an epoch to {}",
               start.source, state.batches_per_epoch, task.batches_per_epoch());
  }
  const int64_t stages = std::ssize(plan.stages);
  const int64_t steps =
      state.stage >= 0 && state.stage < stages ? plan.stages[state.stage].steps : 0;
  if (state.stage < 0 || state.stage > stages || state.step < 0 || state.step > steps) {
    fail_input("{} is damaged: it stands at a step that this run does not have", start.source);
  }
  const auto warn_of_change = [&](const char* what, int64_t before, int64_t now) {
    if (before == now) return;
    log << fmt::format(
        "warning: the run had {} {} and now has {}, so it may not end bit for "
        "bit as an unbroken one\n",
        before, what, now);
  };
  warn_of_change("threads", state.threads, thread_count());
  warn_of_change("ranks", state.ranks, ranks.size());
}

/// Each rank has read the files by itself. Ranks that found different ones would wait for each
/// other for ever, or train different models.
void agree_on_start(const Run& run) {
  if (!fs::exists(run.folder.config())) {
    fail_input("cannot see {}; --out must be on a file system that all ranks share",
               run.folder.config().string());
  }
  const Module& network = run.model.network();
  const std::vector<std::pair<const char*, std::string>> findings = {
      {"config", run.config.resolved_yaml},
      {"data", fmt::format("{} {}", run.task.description(), run.task.batches_per_epoch())},
      {"model", std::to_string(exchanged_bytes(network))},
      {"checkpoint", fmt::format("{} {}", run.state.stage, run.state.step)}};
  for (const auto& [what, own] : findings) {
    const std::vector<std::string> all = run.ranks.gather(own);
    for (size_t rank = 1; rank < all.size(); ++rank) {
      if (all[rank] == all.front()) continue;
      fail_input("ranks 0 and {} differ in their {}; all need the same arguments and files", rank,
                 what);
    }
  }
  for (const Named<Parameter>& parameter : network.parameters()) {
    run.ranks.broadcast(parameter.item->value(), 0);
  }
}

void announce_run(const Run& run) {
  run.log << fmt::format("Model: {} parameters on {}, {} thread{}\nData: {}\n",
                         format_count(run.model.network().learned_count()),
                         to_string(run.model.network().device()), thread_count(),
                         thread_count() == 1 ? "" : "s", run.task.description());
  if (run.ranks.size() > 1) {
    run.log << fmt::format("Ranks: {}, summing {} a step\n", run.ranks.size(),
                           format_bytes(exchanged_bytes(run.model.network())));
  }
  if (run.plan.pruned_names.empty() && !run.state.starts_sparse) {
    run.log << "No stage prunes, so the model stays dense\n";
  }
}

Findings finish_run(const Run& run) {
  if (!run.plan.pruned_names.empty() && count_zeros(run.model.network()).zeros == 0) {
    throw std::runtime_error("the run was to prune, but no weight ended up pruned");
  }
  if (run.ranks.is_first()) {
    try {
      tune_for_int8(run.model.network(), run.task);
    } catch (const InputError& error) {
      // A short run may not have read these pictures before, and its model must not be lost.
      run.log << "warning: the model is not tuned for int8, which is then slower: "
              << printable_text(error.what()) << '\n';
    }
    write_weight_file(run.folder.model(), run.model_file());
  }
  run.ranks.barrier();
  const RunResults results = evaluate_run(run);
  if (!run.ranks.is_first()) return {};
  const Json summary = summary_json(results);
  write_file(run.folder.summary(), summary.pretty());
  write_file(run.folder.report(), html_report(run, results));
  return {summary, closing_table(results)};
}

}  // namespace

Findings execute_run(const RunRequest& request, const RunContext& context) {
  // The first rank prepares alone: it reports bad input once, claims the folder and fills the
  // caches. The others then do the same in silence.
  Ranks& ranks = *context.ranks;
  if (!ranks.is_first()) {
    if (request.dry_run) return {};
    ranks.barrier();
  }
  std::ostream silence(nullptr);
  std::ostream& log = ranks.is_first() ? context.log : silence;
  std::ostream data_log(log.rdbuf());
  data_log << std::unitbuf;

  const RunConfig config = read_run_config(Config::load(request.config, request.overrides));
  if (config.stages.empty()) {
    fail_input("{}: 'stages' is required, such as [{{type: train, epochs: 10}}]",
               request.config.string());
  }
  RunFolder folder(request.out);
  const bool resumes = request.resume && !request.dry_run;
  const bool writes = ranks.is_first() && !request.dry_run;
  if (writes && resumes && fs::exists(folder.path())) folder.lock();
  if (writes && !resumes) folder.require_no_run();
  StartingPoint start = resumes ? resumed_start(config, folder, log) : fresh_start(config, log);

  const FlushDenormals flush;
  const TaskContext task_context{data_log, config.seed, context.device,
                                 start.weights ? &*start.weights : nullptr};
  const std::unique_ptr<Model> model = config.task->make_model(task_context);
  set_initial_weights(model->network(), config, start, log);
  model->network().move_to(context.device);
  const std::unique_ptr<Task> task = config.task->open(*model, task_context);
  const RunPlan plan = plan_run(config, model->network(), *task, start_of(config, start.state));
  if (request.dry_run) return describe_plan(plan, *model, *task);
  if (start.is_checkpoint) check_resumed_state(start, plan, *task, ranks, log);

  if (writes) {
    folder.lock();
    // Another run may have come and gone while the data loaded.
    if (!resumes) folder.require_no_run();
    if (!start.is_checkpoint) keep_earlier_attempt(config, folder, log);
    write_file(folder.config(), config.resolved_yaml);
    ranks.barrier();
  }
  data_log.rdbuf(context.log.rdbuf());  // From here on, each rank reads examples of its own.
  Run run{config, plan, folder, *model, *task, context, ranks, log, {}, start.state};
  if (ranks.size() > 1) agree_on_start(run);
  run.state.config_yaml = config.resolved_yaml;
  run.state.batches_per_epoch = task->batches_per_epoch();
  run.state.threads = thread_count();
  run.state.ranks = ranks.size();
  TensorMap stage_state;
  if (start.weights) {
    copy_origin(*start.weights, run.origin);
    stage_state = stage_state_of(*start.weights);
    start.weights->tensors.clear();
  }
  announce_run(run);
  train_stages(run, std::move(stage_state));
  return finish_run(run);
}

}  // namespace shflbw
