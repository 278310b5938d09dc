#pragma once

// Weights as users bring them: a file of any supported kind, or a Marian folder.

#include <filesystem>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// A file's tensors under the names they have there. A Marian folder reads as a whole model.
WeightFile read_weights(const std::filesystem::path& path);

/// The same under our models' names, for load_state: what `model.init` and `import` start from.
/// Pass the result to copy_origin for each file that is made from it.
WeightFile import_weights(const std::filesystem::path& path);

}  // namespace shflbw
