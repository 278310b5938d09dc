#include <algorithm>
#include <cctype>
#include <cmath>
#include <ostream>

#include <fmt/core.h>

#include <shflbw/prune/calibration.h>
#include <shflbw/prune/search.h>
#include <shflbw/tasks/speed/scatter.h>
#include <shflbw/train/report/results.h>

namespace shflbw {
namespace {

std::optional<double> mean_target(const PrunePlan& layers) {
  double entries = 0;
  double zeros = 0;
  for (const PlannedLayer& layer : layers) {
    const auto size = static_cast<double>(element_count(layer.shape));
    if (layer.is_pruned()) entries += size;
    zeros += layer.spec.sparsity * size;
  }
  if (entries == 0) return std::nullopt;
  // Rounded, so that layers that all ask for 0.8 give exactly that.
  return std::round(zeros / entries * 1e9) / 1e9;
}

void count_weights(const Module& network, const Model* dense, RunResults& results) {
  const std::vector<Named<Weight>> weights = network.weights();
  const auto dense_weights = dense ? dense->network().weights() : std::vector<Named<Weight>>();
  for (size_t i = 0; i < weights.size(); ++i) {
    LayerResult layer{weights[i].name, weights[i].item->value().shape(), weights[i].item->mask()};
    if (layer.mask && dense) {
      layer.kept_magnitude =
          kept_share(magnitude_scores(dense_weights.at(i).item->value()), *layer.mask);
    }
    results.layers.push_back(std::move(layer));
  }
  results.parameters = network.learned_count();
  const ZeroCount count = count_zeros(network);
  results.sparsity = count.sparsity();
  results.model_sparsity =
      static_cast<double>(count.zeros) / static_cast<double>(results.parameters);
}

double multiply_add_sparsity(Model& model, Task& task) {
  std::vector<Weight*> pruned;
  for (const Named<Weight>& weight : model.network().weights()) {
    if (weight.item->mask() != nullptr) pruned.push_back(weight.item);
  }
  const std::vector<double> counts =
      prune::count_multiply_adds(model.network(), pruned, [&] { task.workload().run(model); });
  double all = 0;
  double gone = 0;
  for (size_t i = 0; i < pruned.size(); ++i) {
    all += counts[i];
    gone += counts[i] * pruned[i]->mask()->sparsity();
  }
  return all > 0 ? gone / all : 0;
}

/// What was asked for is a share of the weights, or else of the multiply-adds.
void compare_with_plan(Model& model, Task& task, const PruneConfig& prune, const PrunePlan& layers,
                       RunResults& results) {
  if (prune.allocation == Allocation::kCompute && results.is_pruned()) {
    results.multiply_add_sparsity = multiply_add_sparsity(model, task);
  } else {
    results.asked_sparsity = mean_target(layers);
  }
}

int64_t parameter_bytes(const Module& network) {
  int64_t bytes = 0;
  for (const Named<Parameter>& parameter : network.parameters())
    bytes += parameter.item->value().bytes();
  return bytes;
}

void measure_sizes(const Run& run, bool has_dense_file, RunResults& results) {
  results.model_bytes = static_cast<int64_t>(file_size(run.folder.model()));
  results.dense_bytes = has_dense_file ? static_cast<int64_t>(file_size(run.folder.dense_model()))
                                       : parameter_bytes(run.model.network());
}

/// The packed models to score; any may be null.
struct Contenders {
  Model* dense;
  Model* masked;
  Model* sparse;
};

SplitScores score_split(const Run& run, Split split, const Contenders& models,
                        const char* suffix = "") {
  std::string title = split == Split::kTest ? run.task.test_split_name() : "validation";
  title.front() = static_cast<char>(std::toupper(title.front()));
  const auto score = [&](const char* name, Model* model) -> std::optional<Scores> {
    if (!model) return std::nullopt;
    Scores scores = run.task.evaluate(*model, split, run.ranks);
    run.log << fmt::format("{} {} of the {} model{}: {:.2f}\n", title, run.task.metric(), name,
                           suffix, scores.value);
    return scores;
  };
  return {score("dense", models.dense), score("masked", models.masked),
          score("sparse", models.sparse)};
}

void score_models(const Run& run, Model* dense, RunResults& results) {
  std::unique_ptr<Model> sparse;
  if (results.is_pruned()) {
    sparse = load_packed_model(run.folder.model(), results.device, Kernels::kSparse);
    run.model.network().pack(Kernels::kDense);
  }
  Model* masked = sparse ? &run.model : nullptr;
  const bool tests = run.config.scores_test && run.task.has(Split::kTest);
  if (run.task.has(Split::kValidation)) {
    results.split = "validation";
    results.validation =
        score_split(run, Split::kValidation, {dense, tests ? nullptr : masked, sparse.get()});
    results.scores = results.validation;
  }
  if (tests) {
    results.split = run.task.test_split_name();
    results.scores = score_split(run, Split::kTest, {dense, masked, sparse.get()});
  }
}

void time_layers(const Model& model, Task& task, std::ostream& log, RunResults& results) {
  const Workload workload = task.workload();
  log << "Timing dense against sparse kernels on " << workload.description << '\n';
  results.speed = measure_speed(model, workload);
  if (results.speed->is_scattered()) log << "warning: the times " << kScatterAdvice << '\n';
  for (const LayerSpeed& timed : results.speed->layers) {
    std::ranges::find(results.layers, timed.name, &LayerResult::name)->speed = timed;
  }
}

Int8Results evaluate_int8(const Run& run, const RunResults& results) {
  const auto load = [](const std::filesystem::path& path, Kernels kernels) {
    return load_model(path, Device::kCpu, kernels, {DType::kI8});
  };
  // The exported file has the ranges, and is the dense model too if nothing is pruned.
  const std::unique_ptr<Model> model = load(run.folder.model(), Kernels::kSparse);
  Int8Results int8;
  if (!results.is_pruned()) {
    if (!results.split.empty())
      int8.scores = score_split(run, results.scored_split(), {model.get()}, " in int8");
    return int8;
  }
  if (!results.split.empty()) {
    const std::unique_ptr<Model> dense =
        results.scores.dense ? load(run.folder.dense_model(), Kernels::kDense) : nullptr;
    int8.scores =
        score_split(run, results.scored_split(), {dense.get(), nullptr, model.get()}, " in int8");
  }
  if (run.config.measures_speed && run.ranks.is_first()) {
    int8.speed = measure_speed(*model, run.task.workload(), Kernels::kSparse, kUsualTimingSeconds,
                               {DType::kI8});
    if (int8.speed->is_scattered()) run.log << "warning: the times " << kScatterAdvice << '\n';
  }
  return int8;
}

}  // namespace

bool RunResults::is_pruned() const {
  return std::ranges::any_of(layers,
                             [](const LayerResult& layer) { return layer.mask != nullptr; });
}

bool RunResults::runs_masked() const {
  return std::ranges::any_of(layers, [](const LayerResult& layer) {
    return layer.mask && !has_sparse_kernel(layer.mask->pattern);
  });
}

RunResults evaluate_run(const Run& run) {
  RunResults results{.folder = run.folder.path(),
                     .metric = run.task.metric(),
                     .data = run.task.description(),
                     .steps = run.plan.total_steps,
                     .training_seconds = run.state.seconds,
                     .threads = thread_count(),
                     .ranks = run.ranks.size(),
                     .device = run.model.network().device()};
  std::unique_ptr<Model> dense;
  const bool is_dense_file_gone =
      run.ranks.sum({exists(run.folder.dense_model()) ? 0.0 : 1.0}).front() > 0;
  if (run.plan.has_dense_model && !is_dense_file_gone) {
    dense = load_model(run.folder.dense_model(), results.device, Kernels::kDense);
  } else if (run.plan.has_dense_model) {
    run.log << "warning: " << run.folder.dense_model().string()
            << " is gone, so it is not scored\n";
  }
  count_weights(run.model.network(), dense.get(), results);
  if (const StagePlan* stage = run.plan.last_pruning_stage()) {
    compare_with_plan(run.model, run.task, stage->config.prune, stage->layers, results);
  }
  measure_sizes(run, dense != nullptr, results);
  score_models(run, dense.get(), results);
  dense.reset();
  if (run.config.measures_speed && results.is_pruned() && run.ranks.is_first()) {
    time_layers(run.model, run.task, run.log, results);
  }
  if (run.config.evaluates_int8) results.int8 = evaluate_int8(run, results);
  return results;
}

RunResults evaluate_cut(Model& model, Model& dense, const Sample& sample, const PruneConfig& prune,
                        std::ostream& log) {
  Task& task = *sample.task;
  Module& network = model.network();
  RunResults results{.metric = task.metric(),
                     .has_answers = sample.has_answers,
                     .data = task.description(),
                     .split = task.test_split_name(),
                     .dense_bytes = parameter_bytes(network),
                     .threads = thread_count(),
                     .device = network.device()};
  count_weights(network, &dense, results);
  if (results.is_pruned())
    compare_with_plan(model, task, prune, make_plan(network, prune), results);
  log << "Scoring\n";
  if (sample.has_answers)
    results.scores.dense = task.evaluate(dense, Split::kTest, single_process());
  network.pack(Kernels::kSparse);
  results.scores.sparse = task.evaluate(model, Split::kTest, single_process());
  if (results.is_pruned()) time_layers(model, task, log, results);
  return results;
}

}  // namespace shflbw
