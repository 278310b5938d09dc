#pragma once

#include <algorithm>
#include <exception>
#include <functional>

#include <boost/context/fiber.hpp>
#include <vector_types.h>

#include <shflbw/core/random.h>

#include "emulator.h"
#include "shared_memory.h"
#include "traffic.h"

namespace shflbw::emulator {

/// Runs `thread_body` for every thread of a launch, one block at a time.
void run_grid(dim3 grid, dim3 block, int shared_bytes, const std::function<void()>& thread_body);

/// The threads of a block, each a fiber that runs until it has to wait for others.
class Block {
 public:
  /// What each lane brought to a warp-wide instruction.
  using Operands = std::array<void*, kLanes>;
  using Instruction = void (*)(const Operands& lanes);

  /// A thread's cp.async that no wait has covered yet.
  struct Copy {
    void* target;
    /// Null for zeros.
    const void* source;
    int group;
  };
  struct Copies {
    std::vector<Copy> pending;
    int committed_groups = 0;
  };

  Block(int threads, int shared_bytes, const std::function<void()>& thread_body);
  void run();

  /// The block of the calling thread. The methods below are for its threads.
  static Block& current();

  int thread() const { return running_; }
  int warp() const { return running_ / kLanes; }
  SharedMemory::Actor actor() const { return {warp(), running_ % kLanes}; }
  Copies& copies() { return threads_[running_].copies; }
  SharedMemory& shared() { return shared_; }
  Traffic& traffic() { return traffic_; }

  void note_store() { threads_[running_].has_unfenced_stores = true; }
  void fence() { threads_[running_].has_unfenced_stores = settings().skips_fences; }
  /// Of any thread.
  bool has_unfenced_stores() const {
    return std::ranges::any_of(threads_, &Thread::has_unfenced_stores);
  }

  void barrier();
  /// Waits for all 32 lanes, the last of which runs `instruction` for them all.
  void execute_as_warp(Instruction instruction, void* operands);

 private:
  enum class State : uint8_t { kReady, kWaitsForWarp, kWaitsForBlock, kExited };

  struct Thread {
    uint3 index{};
    State state = State::kReady;
    int barriers = 0;
    bool has_unfenced_stores = false;
    Copies copies;
    boost::context::fiber fiber;
  };
  struct Meeting {
    Instruction instruction = nullptr;
    Operands operands{};
    int arrived = 0;
  };

  void start(int thread);
  void run_warp(int warp);
  void suspend(State state);

  const std::function<void()>& body_;
  SharedMemory shared_;
  Traffic traffic_;
  Random random_{1};
  std::vector<Meeting> meetings_;
  std::exception_ptr fault_;
  boost::context::fiber* scheduler_ = nullptr;
  int running_ = 0;
  std::vector<Thread> threads_;
};

}  // namespace shflbw::emulator
