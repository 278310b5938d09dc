#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>

#include <shflbw/kernels/shape.h>

namespace shflbw {

/// A caching allocator: freed blocks wait for a request of about their size, so that a steady
/// training loop neither calls the system nor faults pages in. It must outlive its blocks.
class BlockCache {
 public:
  /// `acquire` returns null when memory has run out. Until it does, the cache may hold
  /// `idle_allowance` bytes, and an eighth, more than was ever in use at once.
  BlockCache(std::function<void*(int64_t)> acquire, std::function<void(void*)> release,
             int64_t idle_allowance = int64_t{64} << 20);

  std::shared_ptr<void> allocate(int64_t bytes);

  /// Gives all idle blocks back to the system.
  void release_idle();

  /// Bytes held from the system, in use or idle.
  int64_t reserved_bytes() const;
  int64_t idle_bytes() const;

 private:
  struct IdleBlock {
    void* memory;
    int64_t freed_at;
  };

  std::pair<int64_t, void*> take_block(int64_t bytes);
  void release_oldest_until(int64_t reserved_limit);

  std::function<void*(int64_t)> acquire_;
  std::function<void(void*)> release_;
  int64_t idle_allowance_;
  mutable std::mutex mutex_;
  std::multimap<int64_t, IdleBlock> idle_;
  int64_t clock_ = 0;
  int64_t used_bytes_ = 0;
  int64_t peak_used_bytes_ = 0;
  int64_t reserved_bytes_ = 0;
};

}  // namespace shflbw
