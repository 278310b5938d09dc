#pragma once

// The section `sweep` of a config.

#include <string>
#include <vector>

#include <shflbw/tasks/config/config.h>

namespace shflbw {

struct SweepGrid {
  /// Tells its rows from those of other grids; may be empty.
  std::string name;
  /// For each combination of the grid's values, the KEY=VALUE overrides that make it.
  std::vector<std::vector<std::string>> combinations;
};

std::vector<SweepGrid> read_sweep_grids(const Section& root);

}  // namespace shflbw
