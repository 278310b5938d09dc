#pragma once

#include <cstdint>

namespace shflbw {

/// GELU is the exact form, with erf. Swish is x * sigmoid(x).
enum class Activation : std::uint8_t { kNone, kRelu, kGelu, kSwish };

/// The least and the greatest of some values.
struct ValueRange {
  float low = 0;
  float high = 0;

  bool operator==(const ValueRange&) const = default;
};

}  // namespace shflbw
