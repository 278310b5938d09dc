#include <ostream>

#include <fmt/core.h>

#include <shflbw/core/stopwatch.h>
#include <shflbw/core/text/format.h>
#include <shflbw/prune/pruner.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/tasks/task.h>
#include <shflbw/train/loop/process_state.h>
#include <shflbw/train/run/cut.h>

namespace shflbw {
namespace {

/// A schedule lifts them so that the layers can train, but here their zeros stay.
void restore_masks_of_uncut_layers(const PrunePlan& layers, const Module& cut,
                                   const Module& original) {
  const std::vector<Named<Weight>> weights = cut.weights();
  const std::vector<Named<Weight>> originals = original.weights();
  for (size_t i = 0; i < layers.size(); ++i) {
    const Mask* mask = originals[i].item->mask();
    if (!layers[i].is_pruned() && mask != nullptr) weights[i].item->set_mask(*mask);
  }
}

}  // namespace

void reconstruct_on(Model& model, const Model& original, Task& task, PruneConfig prune,
                    prune::Prices* prices, std::ostream& log) {
  const PrunePlan layers = make_plan(model.network(), prune);
  prune.calibration_batches = task.batches_per_epoch();
  const Stopwatch watch;
  prune::CutContext context(model.network());
  context.note = [&](const std::string& message) {
    log << fmt::format("[{}] {}\n", format_duration(watch.seconds()), printable_text(message));
  };
  context.calibration_batch = [&](int64_t index) {
    const Batch batch = task.training_batch(0, index, {});
    return CalibrationBatch{[&model, forward = batch.forward] { return forward(model.network()); },
                            batch.labels};
  };
  context.run_workload = [&] { task.workload().run(model); };
  context.prices = prices;
  prune::Pruner(prune, context, single_process()).cut_once();
  restore_masks_of_uncut_layers(layers, model.network(), original.network());
}

RunResults cut_on_sample(Model& model, SampleRequest request, PruneConfig prune,
                         const std::optional<CompressionRequest>& compression,
                         const std::function<void()>& save, const RunContext& context) {
  make_plan(model.network(), prune);  // Its errors should not wait for the data.
  const FlushDenormals flush;
  const std::unique_ptr<Model> dense = copy_model(model);
  dense->network().pack(Kernels::kDense);
  if (compression)
    request.recovery_steps = compression->steps * (compression->max_drop ? prune::kMostTrials : 1);
  const Sample sample = dense->open_sample(request, context.log);
  context.log << "Data: " << sample.task->description() << '\n';

  const Stopwatch watch;
  std::optional<BudgetResults> budget;
  if (compression) {
    budget = compress_on_sample(model, *dense, sample, prune, *compression, context);
  } else {
    reconstruct_on(model, *dense, *sample.task, prune, nullptr, context.log);
  }
  tune_for_int8(model.network(), *sample.task);
  const double seconds = watch.seconds();
  save();
  if (const std::optional<size_t> chosen = budget ? budget->choice() : std::nullopt)
    prune.sparsity = budget->trials[*chosen].sparsity;
  RunResults results = evaluate_cut(model, *dense, sample, prune, context.log);
  results.training_seconds = seconds;
  if (compression) results.steps = compression->steps * (budget ? std::ssize(budget->trials) : 1);
  results.budget = std::move(budget);
  return results;
}

}  // namespace shflbw
