#pragma once

// What `shflbw run` does, in a program of one's own.

#include <cstdint>
#include <filesystem>
#include <functional>
#include <iosfwd>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/core/device.h>
#include <shflbw/core/error.h>

namespace shflbw {

/// Where a run stands after a training step.
struct RunProgress {
  /// The index in the config's `stages`, and that stage's `type`.
  std::int64_t stage = 0;
  std::string stage_type;
  /// Steps done, and steps in all, over the whole run.
  std::int64_t step = 0;
  std::int64_t steps = 0;
  /// The mean over this step's batches.
  double loss = 0;
  double learning_rate = 0;
};

struct RunOptions {
  /// The run's folder; by default runs/NAME for NAME.yaml.
  std::filesystem::path out;
  /// Each is KEY=VALUE, as for --set.
  std::vector<std::string> overrides;
  /// Goes on from the latest checkpoint in `out`, if there is one.
  bool resume = false;
  Device device = Device::kCpu;
  /// Takes the progress lines and warnings that the program prints. Null sends them to std::clog.
  std::ostream* log = nullptr;
  /// Called on the calling thread after each step. If it returns false, the run saves a checkpoint
  /// and throws a RunStopped.
  std::function<bool(const RunProgress& progress)> on_progress;
};

struct RunSummary {
  /// The final model, for TranslationModel or ImageClassifier.
  std::filesystem::path model;
  /// "top1" or "bleu", and the two models' scores in percent. What was not measured is absent.
  std::string metric;
  std::optional<double> dense;
  std::optional<double> sparse;
  /// Counted over the pruned layers.
  double sparsity = 0;
  /// Of the whole model: dense time over sparse time.
  std::optional<double> speedup;
  /// All of summary.json.
  std::string json;
};

/// Trains, prunes, exports and evaluates as the YAML file says, and leaves the same files as the
/// program. A fault in the config or the data is an InputError, and a loss that stops being finite
/// is a std::runtime_error. No signal handler is installed.
RunSummary run_config(const std::filesystem::path& config, const RunOptions& options = {});

}  // namespace shflbw
