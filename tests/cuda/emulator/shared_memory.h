#pragma once

#include <array>
#include <cstdint>
#include <vector>

namespace shflbw::emulator {

inline constexpr int kLanes = 32;

/// A block's shared memory. Each word remembers who last wrote and read it, so two accesses with no
/// barrier between them are a fault whichever of them came first.
class SharedMemory {
 public:
  /// In place of a lane: the access belongs to the whole warp, as that of ldmatrix does.
  static constexpr int kAllLanes = -1;

  struct Actor {
    int warp;
    int lane;
  };

  explicit SharedMemory(int bytes);

  char* data() { return reinterpret_cast<char*>(lines_.data()); }
  /// Starts a new block, with everything poisoned.
  void reset();
  void pass_barrier() { ++epoch_; }
  void pass_warp_barrier(int warp) { ++warp_epochs_.at(warp); }

  // Addresses must be aligned to `bytes`, which is a multiple of 4.
  void read(Actor actor, void* value, const void* address, int bytes);
  void write(Actor actor, void* address, const void* value, int bytes);
  /// From here to end_copy() the range is poisoned, and any access to it is a fault.
  void begin_copy(Actor actor, void* address, int bytes);
  void end_copy(Actor actor, void* address, const void* value, int bytes);

 private:
  static constexpr int kSeveralWarps = -1;

  struct Access {
    /// 0 if there has been none.
    int epoch = 0;
    int warp_epoch = 0;
    Actor actor{};
  };
  struct Word {
    Access write;
    Access read;
    bool is_in_flight = false;
  };
  struct alignas(128) Line {
    char bytes[128];
  };

  Word* words_at(const void* address, int bytes);
  bool comes_before(const Access& earlier, Actor actor) const;
  Access access_now(Actor actor) const { return {epoch_, warp_epochs_[actor.warp], actor}; }

  std::vector<Line> lines_;
  std::vector<Word> words_;
  int epoch_ = 1;
  std::array<int, kLanes> warp_epochs_{};
};

}  // namespace shflbw::emulator
