#include <algorithm>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/core/text/format.h>
#include <shflbw/prune/reconstruction/progress.h>

namespace shflbw::prune {

std::string CutProgress::text() const {
  return fmt::format("{}: {} of {}, about {} left", phase, done, total,
                     format_duration(std::ceil(seconds_left)));
}

ProgressReport now_and_then(ProgressReport report) {
  constexpr double kSecondsBetween = 15;
  return [report = std::move(report), since_shown = Stopwatch()](const CutProgress& now) mutable {
    if (since_shown.seconds() < kSecondsBetween) return;
    report(now);
    since_shown = {};
  };
}

void WorkMeter::count(double work) {
  work_done_ += work;
  work_left_ = std::max(work_left_ - work, 0.0);
}

void WorkMeter::advance(double work) {
  count(work);
  ++now_.done;
  now_.seconds_left = work_done_ > 0 ? watch_.seconds() * work_left_ / work_done_ : 0;
  if (report_) report_(now_);
}

}  // namespace shflbw::prune
