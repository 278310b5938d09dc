// Makes OpenMP's waiting threads spin only briefly, unless the user's environment says otherwise.
//
// GCC's runtime spins for many milliseconds by default. Where another program wants the same cores,
// a spinning thread then keeps the one that it waits for from running. The runtime has no function
// for this setting, and reads its environment while it is loaded, before any code of ours could
// call setenv. Starting the program a second time would add 0.2 s to every command. So the program
// has a getenv of its own, which the runtime calls in place of the C library's.

#include <algorithm>
#include <array>
#include <charconv>
#include <string_view>

#include <unistd.h>

#include <shflbw/core/stopwatch.h>

namespace {

char* value_in_environment(std::string_view name) {
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    const std::string_view text = *entry;
    if (text.starts_with(name) && text.substr(name.size()).starts_with('=')) {
      return *entry + name.size() + 1;
    }
  }
  return nullptr;
}

/// The runtime counts turns of its waiting loop, and a turn takes from 1 to 70 ns on different
/// processors. So this times some turns of the same loop.
char* spin_count() {
  // A shorter wait slows a run that has the cores to itself, and a longer one slows two that share
  // them.
  constexpr double kSpinSeconds = 30e-6;
  constexpr int kTurns = 500;
  constexpr double kShortestTurn = 1e-9;
  double seconds = 1;
  for (int trial = 0; trial < 5; ++trial) {
    const shflbw::Stopwatch watch;
    for (int turn = 0; turn < kTurns; ++turn) {
#ifdef __x86_64__
      __builtin_ia32_pause();
#else
      asm volatile("" ::: "memory");
#endif
    }
    seconds = std::min(seconds, watch.seconds());
  }
  const auto count = static_cast<int>(kSpinSeconds / std::max(seconds / kTurns, kShortestTurn));
  static std::array<char, 16> digits{};
  *std::to_chars(digits.data(), &digits.back(), count).ptr = '\0';
  return digits.data();
}

}  // namespace

// The runtime must see it also in a build that hides symbols, as the wheel's does.
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the C library's is reserved.
extern "C" [[gnu::visibility("default")]] char* getenv(const char* name) noexcept {
  // For LLVM's runtime, which cannot count less than a millisecond.
  static char milliseconds[] = "1";
  char* given = value_in_environment(name);
  if (given != nullptr || value_in_environment("OMP_WAIT_POLICY") != nullptr) return given;
  if (std::string_view(name) == "GOMP_SPINCOUNT") return spin_count();
  return std::string_view(name) == "KMP_BLOCKTIME" ? milliseconds : nullptr;
}
