#pragma once

// What to prune and how. docs/method.md explains each choice.

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include <shflbw/core/sparse/mask.h>

namespace shflbw {

/// How Shfl-BW groups rows. kKMeans is the paper's search; kRefined optimises the kept score.
enum class Search : uint8_t { kKMeans, kRefined };

/// |w|, or |w| * sqrt(mean g^2) over the calibration batches.
enum class Score : uint8_t { kMagnitude, kGradient };

/// The same sparsity in each layer; whatever one score threshold over all layers gives each; or
/// whatever removes that share of the multiply-adds at the least error.
enum class Allocation : uint8_t { kUniform, kGlobal, kCompute };

/// A cut keeps the weights with the best Score, or it chooses and fits them layer by layer so that
/// the outputs change least.
enum class PruneMethod : uint8_t { kScore, kReconstruct };

/// Overrides settings for some layers. Where rules overlap, the last to give a setting wins.
struct LayerRule {
  /// A glob (*, ?, [0-3]) over a weight's name, any of its tied names, or a module that holds it.
  std::string match;
  /// 0 leaves the layers dense.
  std::optional<double> sparsity;
  std::optional<Pattern> pattern;
  std::optional<int64_t> vector;
};

struct PruneConfig {
  Pattern pattern = Pattern::kShflBw;
  int64_t vector = 32;
  /// In [0, 1). The 2:4 pattern takes 0.5 only.
  double sparsity = 0.75;
  std::vector<LayerRule> layers;

  /// Layers whose sparsity a rule gives stay out of a global or compute allocation.
  Allocation allocation = Allocation::kUniform;
  /// The share of each layer that a global or compute allocation has to leave.
  double min_density = 0.02;

  Search search = Search::kRefined;
  Score score = Score::kMagnitude;
  /// After each cut, fit the kept weights by least squares to what the layer computed before it.
  bool refit = false;
  /// The strength of the ridge term in the refit and in reconstruction.
  double refit_damping = 0.01;
  /// For all that a cut learns from data.
  int64_t calibration_batches = 32;

  uint64_t seed = 0;
  /// Under kReconstruct, a cut does not use `refit`.
  PruneMethod method = PruneMethod::kScore;
};

/// One cut, with no training.
struct OneShotConfig {};

/// The sparsity rises along a cubic curve (Zhu and Gupta, arXiv 1710.01878).
struct GradualConfig {
  /// Steps between cuts; 0 spreads `cuts` of them evenly over the ramp.
  int64_t interval = 0;
  int64_t cuts = 10;
  /// The share of the stage after which the target is reached.
  double ramp = 0.75;
};

/// Training pulls the weights towards their projection on the pattern (arXiv 1804.03294).
struct AdmmConfig {
  /// Steps between projections; 0 divides the stage into `rounds`.
  int64_t interval = 0;
  int64_t rounds = 20;
  double rho = 1e-3;
  /// Multiplies rho after each round.
  double rho_growth = 1;
};

/// One partition of the layers after another trains dense and is cut again (arXiv 2106.09857).
struct GrowAndPruneConfig {
  /// kParallel trains a copy of the model for each partition and merges them after each round.
  enum class Mode : uint8_t { kCyclic, kParallel };
  Mode mode = Mode::kCyclic;
  /// The globs of each partition; every pruned layer must be in exactly one. If there are none,
  /// consecutive layers form `partition_count` partitions of about equal size.
  std::vector<std::vector<std::string>> partitions;
  int64_t partition_count = 3;
  /// Steps for which a partition stays dense; 0 divides the stage into `rounds` over all of them.
  int64_t interval = 0;
  int64_t rounds = 1;
  /// Whether each phase discards the optimizer's state and restarts the learning-rate schedule.
  bool restart = true;
};

using ScheduleConfig = std::variant<OneShotConfig, GradualConfig, AdmmConfig, GrowAndPruneConfig>;

}  // namespace shflbw
