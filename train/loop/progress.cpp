#include <algorithm>
#include <cmath>
#include <ostream>

#include <fmt/core.h>

#include <shflbw/core/text/format.h>
#include <shflbw/train/loop/progress.h>

namespace shflbw {

Progress::Progress(std::ostream& log, bool is_terminal, int64_t steps_left, std::string unit)
    : log_(log), is_terminal_(is_terminal), unit_(std::move(unit)), steps_left_(steps_left) {}

Progress::~Progress() {
  if (has_open_line_) log_ << '\n';
}

void Progress::erase_line() {
  if (has_open_line_) log_ << "\r\x1b[K";
  has_open_line_ = false;
}

void Progress::step(const StagePlan& stage, int64_t done, const StepResult& result,
                    double seconds) {
  constexpr double kTerminalSeconds = 0.5;
  constexpr double kPlainSeconds = 10;
  ++steps_done_;
  --steps_left_;
  recent_.add(result.loss);
  recent_seconds_ += seconds;
  // The first step also builds the kernels, so it is too slow to estimate from.
  if (steps_done_ > 1) step_seconds_ += seconds;
  const bool is_last = done == stage.steps;
  const bool is_due = since_shown_.seconds() >= (is_terminal_ ? kTerminalSeconds : kPlainSeconds);
  if (!is_due && !is_last && steps_done_ > 1) return;

  const double left = step_seconds_ * static_cast<double>(steps_left_) /
                      static_cast<double>(std::max<int64_t>(1, steps_done_ - 1));
  const double rate = static_cast<double>(recent_.count) / recent_seconds_;
  const std::string line =
      fmt::format("[{}] step {}/{}  loss {:.4f}  lr {:.2e}  {} {}/s{}", stage.label, done,
                  stage.steps, recent_.mean(), result.learning_rate,
                  rate < 10 ? fmt::format("{:.2g}", rate) : format_count(std::llround(rate)), unit_,
                  steps_done_ > 1 ? "  " + format_duration(left) + " left" : "");
  erase_line();
  has_open_line_ = is_terminal_ && !is_last;
  // With wrapping off, a line that is wider than the terminal can still be erased.
  log_ << (has_open_line_ ? "\x1b[?7l" + line + "\x1b[?7h" : line + "\n") << std::flush;
  since_shown_ = {};
  recent_ = {};
  recent_seconds_ = 0;
}

void Progress::skip(int64_t steps) {
  steps_done_ += steps;
  steps_left_ -= steps;
}

void Progress::note(const StagePlan& stage, const std::string& message) {
  erase_line();
  log_ << fmt::format("[{}] {}\n", stage.label, printable_text(message)) << std::flush;
}

}  // namespace shflbw
