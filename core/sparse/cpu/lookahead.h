#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

namespace shflbw::cpu {

inline void prefetch_into_l2(const void* address) {
  __builtin_prefetch(address, 0, 2);
}

/// Memory that will be needed soon. The register tile prefetches it at an even pace, so that
/// waiting for memory overlaps with arithmetic.
class Lookahead {
 public:
  /// An address is a number here, because it may run past the end of its array.
  struct Cursor {
    std::uintptr_t address;
    std::int64_t step;

    /// Called once for every two columns.
    void prefetch() {
      // NOLINTNEXTLINE(performance-no-int-to-ptr)
      prefetch_into_l2(reinterpret_cast<const void*>(address));
      address += step;
    }
  };

  void add(const void* begin, std::int64_t bytes) {
    if (bytes <= 0) return;
    const auto address = reinterpret_cast<std::uintptr_t>(begin);
    ranges_.at(count_++) = {address, address + bytes};
    bytes_ += bytes;
  }

  /// Paces the walk to end after about this many columns.
  void spread_over(std::int64_t columns) { pace_ = (bytes_ + columns / 2) / (columns / 2 + 1); }

  /// The cursor for a tile's next columns. It covers a line for each step at most, so a layer that
  /// is bound by memory prefetches the rest of its share here.
  Cursor take(int columns) {
    const std::int64_t steps = columns / 2;
    const std::int64_t step = std::min(pace_, kLine);
    for (std::int64_t excess = (pace_ - step) * columns / 2; excess > 0 && current_ < count_;) {
      const std::int64_t lines =
          (std::min<std::int64_t>(excess, ranges_[current_].end - ranges_[current_].next) + kLine -
           1) /
          kLine;
      Cursor burst = advance(kLine, lines);
      for (std::int64_t line = 0; line < lines; ++line) burst.prefetch();
      excess -= lines * kLine;
    }
    return current_ < count_ ? advance(step, steps)
                             : Cursor{reinterpret_cast<std::uintptr_t>(this), 0};
  }

 private:
  static constexpr std::int64_t kLine = 64;

  struct Range {
    std::uintptr_t next;
    std::uintptr_t end;
  };

  Cursor advance(std::int64_t step, std::int64_t steps) {
    Range& range = ranges_[current_];
    const Cursor cursor{range.next, step};
    range.next += step * steps;
    if (range.next >= range.end) ++current_;
    return cursor;
  }

  std::array<Range, 3> ranges_{};
  int count_ = 0;
  int current_ = 0;
  std::int64_t bytes_ = 0;
  /// Bytes for every two columns.
  std::int64_t pace_ = 0;
};

}  // namespace shflbw::cpu
