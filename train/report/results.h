#pragma once

// What a finished run achieved, and its forms for people and for scripts.

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/prune/recovery/budget.h>
#include <shflbw/tasks/speed/model_timing.h>
#include <shflbw/train/loop/trainer.h>

namespace shflbw {

struct SplitScores {
  /// Absent if the run had no dense model.
  std::optional<Scores> dense;
  /// The pruned weights on the dense kernels, and the exported file on the sparse ones. Both are
  /// absent if nothing is pruned.
  std::optional<Scores> masked;
  std::optional<Scores> sparse;
};

struct LayerResult {
  std::string name;
  Shape shape;
  /// The run's model owns it. Null for a dense layer.
  const Mask* mask = nullptr;
  /// The share of the dense model's |w| that lies under the mask.
  std::optional<double> kept_magnitude;
  std::optional<LayerSpeed> speed;
};

/// The same models on the CPU's int8 kernels. The scores are of RunResults::split, and lack
/// `masked`.
struct Int8Results {
  SplitScores scores;
  std::optional<ModelSpeed> speed;
};

/// The search of `prune --max-drop`.
struct BudgetResults {
  prune::Budget budget;
  std::vector<prune::Trial> trials;

  std::optional<size_t> choice() const { return budget.choice(trials); }
};

struct RunResults {
  std::filesystem::path folder;
  std::string metric;
  /// If false, the scores compare with the dense model's answers.
  bool has_answers = true;
  std::string data;
  /// "test"; "validation" if no test split was scored; "train" if the training examples stood in
  /// for one; empty if nothing was scored.
  std::string split;
  SplitScores scores;
  /// Beside test scores, this lacks `masked`.
  SplitScores validation;

  /// Both over the pruned layers.
  double sparsity = 0;
  std::optional<double> asked_sparsity;
  /// The share of the pruned layers' multiply-adds that is gone, if that is what was asked for.
  std::optional<double> multiply_add_sparsity;
  /// Over all parameters.
  double model_sparsity = 0;
  int64_t parameters = 0;
  int64_t dense_bytes = 0;
  int64_t model_bytes = 0;
  std::vector<LayerResult> layers;
  std::optional<ModelSpeed> speed;
  std::optional<Int8Results> int8;
  std::optional<BudgetResults> budget;

  int64_t steps = 0;
  double training_seconds = 0;
  int64_t threads = 0;
  int64_t ranks = 1;
  Device device = Device::kCpu;

  Split scored_split() const { return split == "validation" ? Split::kValidation : Split::kTest; }
  bool is_pruned() const;
  /// Whether some layer has a baseline pattern, for which there is no sparse kernel.
  bool runs_masked() const;
};

/// Scores and times a run whose stages are done and whose model is exported. All ranks
/// score together, and the first alone times.
RunResults evaluate_run(const Run& run);

/// Scores and times a model that was cut from `dense` on a sample. It leaves `model_bytes` 0.
RunResults evaluate_cut(Model& model, Model& dense, const Sample& sample, const PruneConfig& prune,
                        std::ostream& log);

/// "top-1" or "BLEU".
std::string metric_title(const std::string& metric);

/// summary.json
Json summary_json(const RunResults& results);

Json budget_json(const BudgetResults& results);

/// Dense against sparse, as a header and rows, and the sentences that go under them.
struct Headline {
  std::vector<std::vector<std::string>> rows;
  std::vector<std::string> notes;
};
Headline headline_of(const RunResults& results);
std::string headline_text(const RunResults& results);
/// That, and where the run's files are.
std::string closing_table(const RunResults& results);

}  // namespace shflbw
