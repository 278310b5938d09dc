#include <algorithm>
#include <bit>
#include <new>

#include <shflbw/kernels/block_cache.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace shflbw {
namespace {

/// Rounded and reused blocks would hide a tensor's bounds from AddressSanitizer.
void allow_only([[maybe_unused]] int64_t bytes, [[maybe_unused]] std::pair<int64_t, void*> block) {
#ifdef __SANITIZE_ADDRESS__
  ASAN_POISON_MEMORY_REGION(block.second, block.first);
  ASAN_UNPOISON_MEMORY_REGION(block.second, bytes);
#endif
}

constexpr int64_t kSmallestBlock = 256;

// Eight sizes per doubling, so that batches of slightly different shapes share blocks.
int64_t block_size_for(int64_t bytes) {
  const auto step = static_cast<int64_t>(std::bit_floor(static_cast<uint64_t>(bytes)) / 8);
  return round_up(std::max<int64_t>(bytes, 1), std::max(step, kSmallestBlock));
}

}  // namespace

BlockCache::BlockCache(std::function<void*(int64_t)> acquire, std::function<void(void*)> release,
                       int64_t idle_allowance)
    : acquire_(std::move(acquire)), release_(std::move(release)), idle_allowance_(idle_allowance) {}

std::shared_ptr<void> BlockCache::allocate(int64_t bytes) {
  const auto block = take_block(block_size_for(bytes));
  allow_only(bytes, block);
  return {block.second, [this, size = block.first](void* memory) {
            allow_only(0, {size, memory});
            const std::lock_guard lock(mutex_);
            used_bytes_ -= size;
            // First among its size: the block freed last is the likeliest to be in cache.
            idle_.emplace_hint(idle_.lower_bound(size), size, IdleBlock{memory, ++clock_});
          }};
}

void BlockCache::release_idle() {
  const std::lock_guard lock(mutex_);
  release_oldest_until(0);
  peak_used_bytes_ = used_bytes_;
}

int64_t BlockCache::reserved_bytes() const {
  const std::lock_guard lock(mutex_);
  return reserved_bytes_;
}

int64_t BlockCache::idle_bytes() const {
  const std::lock_guard lock(mutex_);
  return reserved_bytes_ - used_bytes_;
}

std::pair<int64_t, void*> BlockCache::take_block(int64_t bytes) {
  const std::lock_guard lock(mutex_);
  std::pair<int64_t, void*> block{bytes, nullptr};
  const auto fit = idle_.lower_bound(bytes);
  if (fit != idle_.end() && fit->first <= bytes + bytes / 2) {
    block = {fit->first, fit->second.memory};
    idle_.erase(fit);
  } else {
    // Idle blocks of sizes that never return must not pile up beyond the real peak.
    const int64_t peak = std::max(peak_used_bytes_, used_bytes_ + bytes);
    release_oldest_until(peak + peak / 8 + idle_allowance_ - bytes);
    block.second = acquire_(bytes);
    if (block.second == nullptr) {
      release_oldest_until(0);
      block.second = acquire_(bytes);
    }
    if (block.second == nullptr) throw std::bad_alloc();
    reserved_bytes_ += bytes;
  }
  used_bytes_ += block.first;
  peak_used_bytes_ = std::max(peak_used_bytes_, used_bytes_);
  return block;
}

void BlockCache::release_oldest_until(int64_t reserved_limit) {
  while (reserved_bytes_ > reserved_limit && !idle_.empty()) {
    const auto oldest = std::ranges::min_element(
        idle_, {}, [](const auto& entry) { return entry.second.freed_at; });
    allow_only(oldest->first, {oldest->first, oldest->second.memory});
    release_(oldest->second.memory);
    reserved_bytes_ -= oldest->first;
    idle_.erase(oldest);
  }
}

}  // namespace shflbw
