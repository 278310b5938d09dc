#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include <shflbw/app/cli/command.h>

namespace shflbw {

struct RunRequest {
  std::filesystem::path config;
  std::vector<std::string> overrides;
  std::filesystem::path out;
  /// Goes on from the latest checkpoint in `out`, or starts if there is none.
  bool resume = false;
  /// Prints the plan, and neither reads nor writes `out`.
  bool dry_run = false;
};

/// Trains, prunes, exports and evaluates, and prints the summary. Nothing is written until the
/// config, the data and the plan have been checked.
void execute_run(const RunRequest& request, const Console& console);

}  // namespace shflbw
