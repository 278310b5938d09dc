#pragma once

// What a caller lends to a product: threads, and memory to work in.

#include <algorithm>
#include <array>
#include <map>
#include <vector>

#include <shflbw/kernels/memory.h>

namespace shflbw::cpu {

/// The caller's threads. This base class has only the calling one.
class Executor {
 public:
  using Work = void (*)(const void* job, int part);

  virtual ~Executor() = default;

  /// How many parts can run at once.
  virtual int threads() const { return 1; }
  /// Calls `work(job, part)` for each part, in any order, and returns when all have ended. No part
  /// throws, or waits for another. It is fastest if a part stays on its thread from call to call.
  virtual void run(int parts, Work work, const void* job) const {
    for (int part = 0; part < parts; ++part) work(job, part);
  }
};

/// All that a product changes besides its output. It serves one call at a time, of any weight.
/// Sharing one among a model's layers keeps its memory in cache.
class Workspace {
 public:
  /// What a plan depends on, after a number for its kind.
  using PlanKey = std::array<int64_t, 14>;

  explicit Workspace(Allocator allocator = allocate_aligned) : allocator_(allocator) {}

  /// For what grows with the input. It is not kept.
  Memory allocate(int64_t bytes) const { return allocator_(bytes); }
  /// At least `floats` for each part, until the next call of this.
  const std::vector<float*>& scratch(int parts, int64_t floats);

  /// What `make` returned for this key, if that is still here. A Plan has bytes().
  template <class Plan, class Make>
  std::shared_ptr<const Plan> remembered(const PlanKey& key, const Make& make) {
    if (const auto known = plans_.find(key); known != plans_.end())
      return std::static_pointer_cast<const Plan>(known->second);
    auto plan = std::make_shared<const Plan>(make());
    remember(key, plan, plan->bytes());
    return plan;
  }

 private:
  void remember(const PlanKey& key, std::shared_ptr<const void> plan, int64_t bytes);

  Allocator allocator_;
  std::vector<std::pair<Memory, int64_t>> blocks_;
  std::vector<float*> scratch_;
  std::map<PlanKey, std::shared_ptr<const void>> plans_;
  int64_t plan_bytes_ = 0;
};

/// How many threads repay their start on work that takes one thread about `cycles`.
inline int threads_for(int64_t cycles, int most_threads) {
  constexpr int64_t kCyclesPerThread = 10000;
  return static_cast<int>(std::clamp<int64_t>(cycles / kCyclesPerThread, 1, most_threads));
}

struct Context {
  const Executor& executor;
  Workspace& workspace;

  int threads_for(int64_t cycles) const { return cpu::threads_for(cycles, executor.threads()); }

  /// Calls `work(part)` for each part. `work` must not throw.
  template <class Work>
  void run_parts(int parts, const Work& work) const {
    if (parts == 1) return work(0);
    executor.run(
        parts, [](const void* job, int part) { (*static_cast<const Work*>(job))(part); }, &work);
  }

  /// Calls `work(index, scratch)` for each of `count` items, which take `cycles` in all.
  template <class Work>
  void for_each(int64_t count, int64_t cycles, int64_t scratch_floats, const Work& work) const {
    const auto parts = static_cast<int>(std::clamp<int64_t>(count, 1, threads_for(cycles)));
    const std::vector<float*>& scratch = workspace.scratch(parts, scratch_floats);
    run_parts(parts, [&](int part) {
      for (int64_t index = count * part / parts; index < count * (part + 1) / parts; ++index)
        work(index, scratch[part]);
    });
  }
};

}  // namespace shflbw::cpu
