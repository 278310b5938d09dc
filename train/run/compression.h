#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include <shflbw/train/report/results.h>

namespace shflbw {

/// A cut that is followed by recovery: once, or at each depth that a budget tries.
struct CompressionRequest {
  /// After each cut.
  int64_t steps = 0;
  /// In place of the config's sparsity: the points of the sample's score that may be lost.
  std::optional<double> max_drop;
  /// Where the work so far is kept. If it is empty, nothing is.
  std::filesystem::path work_file;
  bool resumes = false;
  /// All that the user chose, which a resumed run must repeat.
  std::string settings;
};

/// Turns `model`, which starts as a copy of the packed `dense`, into the result. Returns the
/// search, if there is a budget. After SIGINT or SIGTERM it saves its work and throws a RunStopped.
std::optional<BudgetResults> compress_on_sample(Model& model, Model& dense, const Sample& sample,
                                                const PruneConfig& prune,
                                                const CompressionRequest& request,
                                                const RunContext& context);

}  // namespace shflbw
