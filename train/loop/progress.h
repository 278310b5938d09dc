#pragma once

#include <iosfwd>
#include <string>

#include <shflbw/core/stopwatch.h>
#include <shflbw/train/loop/stage.h>

namespace shflbw {

/// Shows the loss, rate, throughput and time left: in one changing line on a terminal, and
/// otherwise in a plain line every few seconds.
class Progress {
 public:
  /// `steps_left` are those of the whole run. `unit` is "images" or "tokens".
  Progress(std::ostream& log, bool is_terminal, int64_t steps_left, std::string unit);
  ~Progress();
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  /// `done` counts this step.
  void step(const StagePlan& stage, int64_t done, const StepResult& result, double seconds);
  /// Counts steps that other ranks have taken.
  void skip(int64_t steps);
  /// A line that stays.
  void note(const StagePlan& stage, const std::string& message);

 private:
  void erase_line();

  std::ostream& log_;
  bool is_terminal_;
  bool has_open_line_ = false;
  std::string unit_;
  int64_t steps_left_;
  int64_t steps_done_ = 0;
  double step_seconds_ = 0;
  Stopwatch since_shown_;
  /// Of the steps since the last line.
  LossSum recent_;
  double recent_seconds_ = 0;
};

}  // namespace shflbw
