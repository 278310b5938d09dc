#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <tuple>
#include <vector>

#include "shared_memory.h"

namespace shflbw::emulator {

/// Counts bank conflicts and sectors. Lanes run one after the other here, so a warp's instruction
/// is put together from each lane's n-th access of the same kind and size since the last barrier.
class Traffic {
 public:
  enum class Kind : std::uint8_t { kSharedRead, kSharedWrite, kMatrixRead, kGlobalRead };

  /// A null address is a lane whose predicate is false.
  void record(Kind kind, int thread, const void* address, int bytes);
  /// Adds what has been recorded to counters().
  void count();
  void discard() { series_.clear(); }

 private:
  using Addresses = std::array<std::uintptr_t, kLanes>;

  struct Series {
    std::array<std::size_t, kLanes> recorded{};
    std::vector<Addresses> instructions;
  };

  /// By kind, size and warp.
  std::map<std::tuple<Kind, int, int>, Series> series_;
};

}  // namespace shflbw::emulator
