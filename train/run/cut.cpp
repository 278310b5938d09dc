#include <ostream>

#include <fmt/core.h>

#include <shflbw/core/stopwatch.h>
#include <shflbw/core/text/format.h>
#include <shflbw/prune/pruner.h>
#include <shflbw/tasks/ranges.h>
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

RunResults cut_on_sample(Model& model, const SampleRequest& request, PruneConfig prune,
                         const std::function<void()>& save, std::ostream& log) {
  const PrunePlan layers = make_plan(model.network(), prune);
  const FlushDenormals flush;
  const std::unique_ptr<Model> dense = copy_model(model);
  dense->network().pack(Kernels::kDense);
  const Sample sample = dense->open_sample(request, log);
  Task& task = *sample.task;
  log << "Data: " << task.description() << '\n';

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
  prune::Pruner(prune, context, single_process()).cut_once();
  restore_masks_of_uncut_layers(layers, model.network(), dense->network());
  measure_ranges(model.network(), task);
  const double seconds = watch.seconds();
  save();
  RunResults results = evaluate_cut(model, *dense, sample, prune, log);
  results.training_seconds = seconds;
  return results;
}

}  // namespace shflbw
