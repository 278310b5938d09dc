#pragma once

// A sweep as a list of ordinary runs.

#include <optional>
#include <string>
#include <vector>

#include <shflbw/core/sparse/mask.h>
#include <shflbw/train/run/run.h>

namespace shflbw {

/// What tells one row of a sweep's table from another. A setting that has no effect is empty or 0.
struct SweepVariant {
  /// The pattern of a cell that prunes no layer.
  static constexpr const char* kDense = "dense";

  std::string name;
  std::string pattern = kDense;
  int64_t vector = 0;
  std::string search;
  double sparsity = 0;

  bool operator==(const SweepVariant&) const = default;
  bool is_pruned() const { return pattern != kDense; }
  /// All but the sparsity, as in "paper shfl-bw V=32 kmeans".
  std::string method() const;
};

struct SweepRun {
  RunRequest request;
  std::string resolved_yaml;
};

struct SweepCell {
  SweepVariant variant;
  uint64_t seed = 0;
  SweepRun run;
};

struct SweepPlan {
  /// The stages before the first that prunes, if there are any. Every cell starts from their model.
  std::optional<SweepRun> dense;
  std::vector<SweepCell> cells;
};

/// Checks the config of every run. Each has a folder of its own in `sweep.out`.
SweepPlan plan_sweep(const RunRequest& sweep);

}  // namespace shflbw
