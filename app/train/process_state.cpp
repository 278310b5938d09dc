#include <atomic>
#include <cstdint>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include <shflbw/app/train/process_state.h>

namespace shflbw {
namespace {

constexpr std::array kStopSignals = {SIGINT, SIGTERM};

std::atomic<bool> stop_requested = false;

void flush_denormals_here([[maybe_unused]] bool flush) {
#if defined(__x86_64__)
  constexpr unsigned kResultsAndOperands = 0x8040;
  _mm_setcsr(flush ? _mm_getcsr() | kResultsAndOperands : _mm_getcsr() & ~kResultsAndOperands);
#elif defined(__aarch64__)
  constexpr std::uint64_t kFlushToZero = 1U << 24;
  std::uint64_t control = 0;
  asm volatile("mrs %0, fpcr" : "=r"(control));
  asm volatile("msr fpcr, %0" : : "r"(flush ? control | kFlushToZero : control & ~kFlushToZero));
#endif
}

void flush_denormals_everywhere(bool flush) {
#pragma omp parallel
  flush_denormals_here(flush);
}

}  // namespace

StopSignals::StopSignals() {
  stop_requested = false;
  for (size_t i = 0; i < kStopSignals.size(); ++i) {
    struct sigaction action{};
    action.sa_handler = [](int /*signal*/) { stop_requested = true; };
    // Job schedulers and timeout(1) may send SIGTERM twice, and mean no more by it.
    action.sa_flags = static_cast<int>(SA_RESTART | (kStopSignals[i] == SIGINT ? SA_RESETHAND : 0));
    sigaction(kStopSignals[i], &action, &previous_[i]);
  }
}

StopSignals::~StopSignals() {
  for (size_t i = 0; i < kStopSignals.size(); ++i)
    sigaction(kStopSignals[i], &previous_[i], nullptr);
}

bool StopSignals::received() {
  return stop_requested;
}

FlushDenormals::FlushDenormals() {
  flush_denormals_everywhere(true);
}

FlushDenormals::~FlushDenormals() {
  flush_denormals_everywhere(false);
}

}  // namespace shflbw
