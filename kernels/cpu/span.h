#pragma once

#include <algorithm>

#include <shflbw/kernels/shape.h>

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
  /// The same with each cut at a multiple of `grain` from the beginning.
  Span part(int64_t index, int64_t parts, int64_t grain) const {
    const Span grains = Span{0, ceil_div(size(), grain)}.part(index, parts);
    return {std::min(end, begin + grains.begin * grain), std::min(end, begin + grains.end * grain)};
  }
};

}  // namespace shflbw::cpu
