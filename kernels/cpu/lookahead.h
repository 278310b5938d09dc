#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include <shflbw/kernels/shape.h>

namespace shflbw::cpu {

inline void prefetch_into_l2(const void* address) {
  __builtin_prefetch(address, 0, 2);
  asm volatile("");  // Or GCC deletes calls to functions that only prefetch.
}

/// A smaller tensor is likely in L2 already, and a larger part would push the current one out.
inline constexpr int64_t kMostPrefetchedBytes = 256 << 10;

/// Memory that will be needed soon. The register tile prefetches it at an even pace, so that
/// waiting for memory overlaps with arithmetic.
class Lookahead {
 public:
  /// A tile takes one step for this many columns.
  static constexpr int kStepColumns = 4;

  /// Stays on one line.
  explicit Lookahead(const void* idle) { aim(idle, 0, 0); }

  /// Covers `bytes` in the time that `tiles` tiles take to add up `columns` columns in all.
  Lookahead(const void* begin, int64_t bytes, int64_t tiles, int64_t columns) : Lookahead(begin) {
    const int64_t steps = columns / kStepColumns + 1;
    step_ = std::min(ceil_div(bytes, steps), kLine);
    burst_ = ceil_div(std::max<int64_t>(bytes - steps * step_, 0), tiles * kLine);
  }

  /// Goes on from `lead` bytes past `stream`, and in a second stream from `gap` bytes past that.
  void aim(const void* stream, int64_t lead, int64_t gap) {
    address_ = reinterpret_cast<std::uintptr_t>(stream) + lead;
    other_address_ = address_ + gap;
  }
  void switch_streams() { std::swap(address_, other_address_); }

  void step() { advance(step_); }

  /// A step covers a line at most, so a layer that is bound by memory fetches the rest here.
  void start_tile() {
    for (int64_t line = 0; line < burst_; ++line) advance(kLine);
  }

 private:
  static constexpr int64_t kLine = 64;

  void advance(int64_t bytes) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    prefetch_into_l2(reinterpret_cast<const void*>(address_));
    address_ += bytes;
  }

  /// Numbers, because they may run past the end of their array.
  std::uintptr_t address_ = 0;
  std::uintptr_t other_address_ = 0;
  int64_t step_ = 0;
  int64_t burst_ = 0;
};

}  // namespace shflbw::cpu
