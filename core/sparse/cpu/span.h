#pragma once

#include <shflbw/core/shape.h>

namespace shflbw::cpu {

/// Indices [begin, end).
struct Span {
  int64_t begin = 0;
  int64_t end = 0;

  int64_t size() const { return end - begin; }
  /// One of `parts` nearly equal parts.
  Span part(int64_t index, int64_t parts) const {
    return {begin + size() * index / parts, begin + size() * (index + 1) / parts};
  }
};

}  // namespace shflbw::cpu
