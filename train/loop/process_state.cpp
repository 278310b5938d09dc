#include <atomic>
#include <cstdint>
#include <ctime>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include <shflbw/train/loop/process_state.h>

namespace shflbw {
namespace {

constexpr std::array kStopSignals = {SIGINT, SIGTERM};

/// In milliseconds of the monotonic clock; negative until a stop is requested.
std::atomic<std::int64_t> stop_requested_at = -1;

// Wrappers such as timeout(1) deliver a signal twice at once, which is still one request.
void on_stop_signal(int number) {
  constexpr std::int64_t kEchoMilliseconds = 500;
  timespec clock{};
  clock_gettime(CLOCK_MONOTONIC, &clock);
  const std::int64_t now = std::int64_t{clock.tv_sec} * 1000 + clock.tv_nsec / 1'000'000;
  if (stop_requested_at < 0) {
    stop_requested_at = now;
  } else if (number == SIGINT && now - stop_requested_at > kEchoMilliseconds) {
    std::signal(number, SIG_DFL);
    std::raise(number);
  }
}

/// Returns whether the thread flushed them until now.
bool flush_denormals_here([[maybe_unused]] bool flush) {
#if defined(__x86_64__)
  constexpr unsigned kResultsAndOperands = 0x8040;
  const unsigned control = _mm_getcsr();
  _mm_setcsr(flush ? control | kResultsAndOperands : control & ~kResultsAndOperands);
  return (control & kResultsAndOperands) != 0;
#elif defined(__aarch64__)
  constexpr std::uint64_t kFlushToZero = 1U << 24;
  std::uint64_t control = 0;
  asm volatile("mrs %0, fpcr" : "=r"(control));
  asm volatile("msr fpcr, %0" : : "r"(flush ? control | kFlushToZero : control & ~kFlushToZero));
  return (control & kFlushToZero) != 0;
#else
  return false;
#endif
}

void flush_denormals_everywhere(bool flush) {
#pragma omp parallel
  flush_denormals_here(flush);
}

}  // namespace

StopSignals::StopSignals() {
  stop_requested_at = -1;
  struct sigaction action{};
  action.sa_handler = on_stop_signal;
  action.sa_flags = SA_RESTART;
  for (size_t i = 0; i < kStopSignals.size(); ++i) {
    sigaction(kStopSignals[i], &action, &previous_[i]);
  }
}

StopSignals::~StopSignals() {
  for (size_t i = 0; i < kStopSignals.size(); ++i)
    sigaction(kStopSignals[i], &previous_[i], nullptr);
}

bool StopSignals::received() {
  return stop_requested_at >= 0;
}

FlushDenormals::FlushDenormals() : flushed_before_(flush_denormals_here(true)) {
  flush_denormals_everywhere(true);
}

FlushDenormals::~FlushDenormals() {
  flush_denormals_everywhere(flushed_before_);
}

}  // namespace shflbw
