#pragma once

#include <functional>
#include <string>

#include <shflbw/core/stopwatch.h>

namespace shflbw::prune {

struct CutProgress {
  /// What is counted, such as "layers cut".
  std::string phase;
  int64_t done = 0;
  int64_t total = 0;
  /// An estimate for all the phases.
  double seconds_left = 0;

  /// "layers cut: 12 of 53, about 4m 10s left".
  std::string text() const;
};

using ProgressReport = std::function<void(const CutProgress& progress)>;

/// Passes a report on every 15 seconds, so that a quick cut is silent.
ProgressReport now_and_then(ProgressReport report);

/// Estimates the time left from the share of the work that is done.
class WorkMeter {
 public:
  explicit WorkMeter(ProgressReport report) : report_(std::move(report)) {}

  /// Adds to the work that is still to come, in multiply-adds.
  void expect(double work) { work_left_ += work; }
  void begin(std::string phase, int64_t steps) { now_ = {std::move(phase), 0, steps}; }
  /// Counts work that was expected. advance() also reports a step.
  void count(double work);
  void advance(double work);

 private:
  ProgressReport report_;
  Stopwatch watch_;
  CutProgress now_;
  double work_done_ = 0;
  double work_left_ = 0;
};

}  // namespace shflbw::prune
