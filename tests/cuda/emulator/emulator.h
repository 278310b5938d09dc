#pragma once

// A GPU for tests, on which the sources of the CUDA back end run as they are. It is strict where
// hardware is forgiving or unpredictable. ../README.md lists what it checks and what it cannot.

#include <cstdint>
#include <stdexcept>

#include <fmt/core.h>

namespace shflbw::emulator {

/// The order in which blocks, warps and lanes take their turns. A warp runs to its next barrier
/// before another starts, which is the most that hardware can let them drift apart.
enum class Order : std::uint8_t { kForward, kBackward, kShuffled };

/// Synchronise before changing these.
struct Settings {
  /// 70, 75, 80, 86, 89 or 90.
  int architecture = 80;
  /// False for a build that has no code for the GPU.
  bool has_kernels = true;
  int devices = 1;
  std::int64_t memory_bytes = std::int64_t{2} << 30;
  Order order = Order::kShuffled;
  /// Fills the counters of the main loop, which takes time.
  bool counts_traffic = false;
  /// Fills Counters::moved_bytes, which takes time too.
  bool counts_bytes = false;
  /// False leaves kernels out, for tests that only look at launches.
  bool runs_kernels = true;
  int multiprocessors = 108;
  /// Whether cuDNN and cuBLASLt have kernels with an epilogue.
  bool libraries_fuse = true;

  // Faults to put into a correct kernel, to show that they would be noticed.
  /// Every thread passes over its barrier of this number, counted from 0.
  int skipped_barrier = -1;
  bool skips_waits = false;
  bool skips_fences = false;
  bool swaps_ldmatrix_registers = false;
};

struct Counters {
  /// All that was queued: our kernels, library calls, copies and fills.
  std::int64_t operations = 0;
  /// Our kernels.
  std::int64_t launches = 0;
  /// Of the smallest and of the largest launch.
  std::int64_t fewest_blocks = INT64_MAX;
  std::int64_t most_blocks = 0;
  /// For a block of the last launch.
  std::int64_t shared_bytes = 0;
  /// What each operation reads of global memory plus what it writes, each byte once. For our
  /// kernels those are whole sectors, and for cuBLAS its operands. The ops' functors and cuDNN are
  /// left out.
  std::int64_t moved_bytes = 0;
  /// Calls that made the host wait for queued work.
  std::int64_t host_waits = 0;
  std::int64_t allocations = 0;
  std::int64_t cudnn_rankings = 0;
  std::int64_t cudnn_timed_rankings = 0;
  std::int64_t cudnn_failed_calls = 0;
  std::int64_t cudnn_fused_calls = 0;
  /// On tensor cores, by our own kernels.
  std::int64_t multiply_adds = 0;

  // Up to each block's last barrier, which for the sparse kernel leaves out the write-back.
  /// Extra passes that warps' accesses to shared memory need. WMMA's own are unknown.
  std::int64_t bank_conflicts = 0;
  /// Read from global memory: in all, by 16-byte loads, and as the 32-byte sectors touched.
  std::int64_t loaded_bytes = 0;
  std::int64_t wide_bytes = 0;
  std::int64_t sector_bytes = 0;
};

Settings& settings();
Counters& counters();

/// Ends the piece of queued work that throws it. The host gets the message when it next waits.
template <class... Args>
[[noreturn]] void fault(fmt::format_string<Args...> message, Args&&... args) {
  throw std::runtime_error(fmt::format(message, std::forward<Args>(args)...));
}

}  // namespace shflbw::emulator
