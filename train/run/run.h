#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include <shflbw/core/text/findings.h>
#include <shflbw/train/loop/run_context.h>

namespace shflbw {

struct RunRequest {
  std::filesystem::path config;
  std::vector<std::string> overrides;
  std::filesystem::path out;
  /// Goes on from the latest checkpoint in `out`, or starts if there is none.
  bool resume = false;
  /// Describes the plan, and neither reads nor writes `out`.
  bool dry_run = false;
};

/// runs/NAME for NAME.yaml.
inline std::filesystem::path usual_run_folder(const std::filesystem::path& config) {
  return "runs" / config.stem();
}

/// Trains, prunes, exports and evaluates. Returns the summary, or the plan of a dry run, on the
/// first rank, and nothing on the others. Nothing is written until the config, the data and the
/// plan have been checked.
Findings execute_run(const RunRequest& request, const RunContext& context);

}  // namespace shflbw
