#pragma once

#include <string>

#include <shflbw/core/io/json.h>

namespace shflbw {

/// The same result for scripts and for people.
struct Findings {
  Json json;
  /// Ends in a newline.
  std::string text;
};

}  // namespace shflbw
