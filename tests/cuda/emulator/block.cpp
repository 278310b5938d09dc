#include "block.h"

#include <algorithm>
#include <numeric>

#include <shflbw/kernels/cuda/launch.cuh>

#include "emulator.h"

// NOLINTBEGIN(readability-identifier-naming): these are CUDA's names.
uint3 threadIdx;
uint3 blockIdx;
dim3 blockDim;
dim3 gridDim;
// NOLINTEND(readability-identifier-naming)

namespace shflbw::emulator {
namespace {

Block* current_block = nullptr;

/// Gives a thread the stack that the thread of its number had in the last block.
struct ReusedStack {
  // Not a power of two, or the tops of all stacks would compete for the same cache sets.
  static constexpr size_t kBytes = (128 << 10) + 1088;
  int thread;

  boost::context::stack_context allocate() const {
    static std::array<char*, 1024> stacks{};
    char*& stack = stacks.at(thread);
    if (stack == nullptr) stack = new char[kBytes];
    boost::context::stack_context context;
    context.size = kBytes - static_cast<size_t>(thread % 16) * 256;
    context.sp = stack + context.size;
    return context;
  }
  void deallocate(boost::context::stack_context& /*context*/) const {}
};

std::vector<int> turns(int64_t count, Random& random) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (settings().order == Order::kBackward) std::ranges::reverse(order);
  if (settings().order == Order::kShuffled) random.shuffle(order);
  return order;
}

uint3 coordinates(unsigned index, dim3 extent) {
  return {index % extent.x, index / extent.x % extent.y, index / extent.x / extent.y};
}

}  // namespace

void run_grid(dim3 grid, dim3 block, int shared_bytes, const std::function<void()>& thread_body) {
  gridDim = grid;
  blockDim = block;
  Block threads(static_cast<int>(block.x * block.y * block.z), shared_bytes, thread_body);
  Random random(2);
  for (const int index : turns(int64_t{grid.x} * grid.y * grid.z, random)) {
    blockIdx = coordinates(index, grid);
    threads.run();
  }
}

Block::Block(int threads, int shared_bytes, const std::function<void()>& thread_body)
    : body_(thread_body),
      shared_(shared_bytes),
      meetings_(ceil_div(threads, kLanes)),
      threads_(threads) {}

Block& Block::current() {
  return *current_block;
}

void Block::run() {
  current_block = this;
  shared_.reset();
  for (int thread = 0; thread < std::ssize(threads_); ++thread) start(thread);
  while (true) {
    for (const int warp : turns(std::ssize(meetings_), random_)) run_warp(warp);
    const auto exited = std::ranges::count(threads_, State::kExited, &Thread::state);
    if (exited == std::ssize(threads_)) break;
    if (exited > 0) fault("{} threads exited while others wait at a barrier", exited);
    shared_.pass_barrier();
    traffic_.count();
    for (Thread& thread : threads_) thread.state = State::kReady;
  }
  traffic_.discard();
}

void Block::start(int thread) {
  Thread& started = threads_[thread];
  started.index = coordinates(thread, blockDim);
  started.state = State::kReady;
  started.barriers = 0;
  started.has_unfenced_stores = false;
  started.copies.pending.clear();
  started.copies.committed_groups = 0;
  started.fiber = {std::allocator_arg, ReusedStack{thread}, [this](boost::context::fiber&& caller) {
                     boost::context::fiber scheduler = std::move(caller);
                     scheduler_ = &scheduler;
                     try {
                       body_();
                     } catch (const std::exception&) {
                       fault_ = std::current_exception();
                     }
                     threads_[running_].state = State::kExited;
                     return scheduler;
                   }};
}

void Block::run_warp(int warp) {
  const int first = warp * kLanes;
  const std::vector<int> lanes =
      turns(std::min<int64_t>(kLanes, std::ssize(threads_) - first), random_);
  for (bool any_ran = true; any_ran;) {
    any_ran = false;
    for (const int lane : lanes) {
      Thread& thread = threads_[first + lane];
      if (thread.state != State::kReady) continue;
      running_ = first + lane;
      threadIdx = thread.index;
      thread.fiber = std::move(thread.fiber).resume();
      if (fault_) std::rethrow_exception(fault_);
      any_ran = true;
    }
  }
  if (meetings_[warp].arrived > 0) {
    fault("a warp diverged: only {} lanes reach a warp-wide instruction", meetings_[warp].arrived);
  }
}

void Block::suspend(State state) {
  threads_[running_].state = state;
  boost::context::fiber* const scheduler = scheduler_;
  *scheduler = std::move(*scheduler).resume();
  scheduler_ = scheduler;
}

void Block::barrier() {
  if (threads_[running_].barriers++ != settings().skipped_barrier) suspend(State::kWaitsForBlock);
}

void Block::execute_as_warp(Instruction instruction, void* operands) {
  Meeting& meeting = meetings_[warp()];
  if (meeting.arrived > 0 && meeting.instruction != instruction) {
    fault("a warp diverged: its lanes reach different warp-wide instructions");
  }
  meeting.instruction = instruction;
  meeting.operands[running_ % kLanes] = operands;
  if (++meeting.arrived < kLanes) return suspend(State::kWaitsForWarp);
  meeting.arrived = 0;
  instruction(meeting.operands);
  for (int lane = 0; lane < kLanes; ++lane) threads_[warp() * kLanes + lane].state = State::kReady;
  // The last lane yields too, so that the lanes go on in the chosen order.
  suspend(State::kReady);
}

}  // namespace shflbw::emulator
