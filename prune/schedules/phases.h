#pragma once

#include <algorithm>

#include <shflbw/prune/schedule.h>

namespace shflbw::prune {

/// A run of steps divided into phases of `interval` steps, the last of which may be short, or, if
/// the interval is 0, into `count` phases as equal as can be. No phase is empty.
class Phases {
 public:
  Phases(int64_t steps, int64_t interval, int64_t count)
      : steps_(std::max<int64_t>(steps, 1)),
        interval_(interval),
        count_(interval > 0 ? ceil_div(steps_, interval) : std::min(count, steps_)) {}

  int64_t count() const { return count_; }
  int64_t index_of(int64_t step) const {
    return interval_ > 0 ? step / interval_ : step * count_ / steps_;
  }
  RateWindow window(int64_t phase) const {
    return {first_step(phase), first_step(phase + 1) - first_step(phase)};
  }
  /// Whether a phase ends with this step.
  bool ends_with(int64_t step) const { return step + 1 == first_step(index_of(step) + 1); }

 private:
  int64_t first_step(int64_t phase) const {
    return std::min(steps_, interval_ > 0 ? phase * interval_ : ceil_div(phase * steps_, count_));
  }

  int64_t steps_;
  int64_t interval_;
  int64_t count_;
};

}  // namespace shflbw::prune
