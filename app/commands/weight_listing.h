#pragma once

// The table of a weight file's tensors that `inspect` and `prune` print.

#include <string>
#include <vector>

#include <shflbw/core/io/json.h>
#include <shflbw/core/io/weight_file.h>

namespace shflbw {

struct ListedTensor {
  std::string name;
  std::vector<std::string> aliases;
  const Tensor* tensor = nullptr;
  /// Null for a dense tensor.
  const Mask* mask = nullptr;

  /// The share that the mask prunes; of a dense tensor, the share of zeros.
  double sparsity() const;
  /// "dense", or the mask's pattern.
  std::string pattern() const;
  /// "shfl-bw V=32"
  std::string pattern_and_vector() const;
  /// With `name`, `aliases`, `shape`, `dtype`, `pattern`, `vector` and `sparsity`.
  Json json() const;
};

/// Points into `file`. Sorted by name, with numbers in numeric order.
std::vector<ListedTensor> list_tensors(const WeightFile& file);

/// Counted over all masked tensors together; 0 if there are none.
double masked_sparsity(const WeightFile& file);

}  // namespace shflbw
