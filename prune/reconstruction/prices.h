#pragma once

#include <map>
#include <string>
#include <string_view>

#include <shflbw/prune/allocation.h>

namespace shflbw::prune {

/// What each depth of cut costs in the allocated layers of a model, by their numbers in a
/// CutRequest. Measuring them is half of a cut's work, and they serve for any sparsity.
struct Prices {
  std::map<size_t, PricedLayer> layers;

  /// Both are exact. `source` names the text in an InputError.
  std::string to_json() const;
  static Prices from_json(std::string_view text, const std::string& source);
};

}  // namespace shflbw::prune
