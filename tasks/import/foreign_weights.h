#pragma once

// Weights as users bring them: a file of any supported kind, or a model's folder from a hub.

#include <filesystem>
#include <iosfwd>
#include <string>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

struct WeightSource {
  std::filesystem::path path;
  /// Which of a checkpoint's sets of weights to take; empty for the live ones.
  std::string part = {};
};

/// A file's tensors under the names they have there. A folder or a hub name reads as a whole model.
/// What was chosen or left out goes to `log`, as warnings.
WeightFile read_weights(const WeightSource& source, std::ostream& log);

/// The same under our models' names, for load_state: what `model.init` and `import` start from.
/// Pass the result to copy_origin for each file that is made from it.
WeightFile import_weights(const WeightSource& source, std::ostream& log);

/// Whether the model can go back into a folder like the one that it came from.
bool came_from_folder(const WeightFile& model);
void write_model_folder(const std::filesystem::path& folder, const WeightFile& model,
                        const WriteOptions& options, std::ostream& log);

}  // namespace shflbw
