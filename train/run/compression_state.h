#pragma once

// Where a `prune --recover` or `prune --max-drop` stands, and the file that it resumes from.

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/prune/reconstruction/prices.h>
#include <shflbw/prune/recovery/budget.h>

namespace shflbw {

struct CompressionState {
  /// The model, the data and the settings, which a resumed one must find unchanged.
  std::string identity;
  prune::Prices prices;
  /// Those that are finished.
  std::vector<prune::Trial> trials;
  /// The network of the deepest trial that was allowed. It has no tensors until there is one.
  WeightFile best;
  /// The steps of recovery that the next trial has taken. Nothing until its cut is made.
  std::optional<int64_t> step;
  /// Once that cut is made: its network, and the recovery's Stage::state.
  WeightFile current;
  TensorMap stage;

  void write(const std::filesystem::path& path) const;
  static CompressionState read(const std::filesystem::path& path);
};

}  // namespace shflbw
