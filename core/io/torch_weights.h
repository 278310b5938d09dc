#pragma once

// Finding the weights among all else that a training script has pickled.

#include <string>
#include <string_view>
#include <vector>

#include <shflbw/core/io/pickle.h>

namespace shflbw {

struct PickledTensor {
  /// The keys that lead to it.
  std::vector<std::string_view> path;
  const PickleValue* value;

  std::string name() const;
};

/// The tensors of one dictionary, in the file's order and with paths that start there.
/// `part` is a dotted path: the keys that it starts with are followed and taken off it, and
/// elsewhere the likeliest dictionary is taken. `notes` learns what was passed over.
std::vector<PickledTensor> find_weights(const PickleValue& root, std::string& part,
                                        std::vector<std::string>& notes);

}  // namespace shflbw
