#pragma once

// Which classes a run's classifier has. See "Classes" in docs/data.md.

#include <functional>
#include <iosfwd>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/tasks/image/image_config.h>

namespace shflbw {

struct SettledClasses {
  int64_t count = 0;
  /// Empty if the classes have only numbers.
  std::vector<std::string> names;
  /// Whether the classifier of the initial weights is of no use, so that a new one starts.
  bool needs_new_classifier = false;
};

/// `initial` describes the initial weights, if there are any. `training_set` is called only if the
/// answer depends on it, and gives null if there is no data.
SettledClasses settle_classes(const ImageRunConfig& config,
                              const std::optional<ImageModelConfig>& initial,
                              const std::function<const ImageSet*()>& training_set,
                              std::ostream& log);

}  // namespace shflbw
