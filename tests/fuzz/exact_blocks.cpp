// Takes the place of kernels/block_cache.cpp, whose idle blocks would count against a fuzzer's
// limit on memory, and carry over from one input to the next.

#include <cstdlib>

#include <shflbw/kernels/block_cache.h>

namespace shflbw {

BlockCache::BlockCache(std::function<void*(int64_t)> acquire, std::function<void(void*)> release,
                       int64_t idle_allowance)
    : acquire_(std::move(acquire)), release_(std::move(release)), idle_allowance_(idle_allowance) {}

std::shared_ptr<void> BlockCache::allocate(int64_t bytes) {
  return {std::malloc(bytes), std::free};
}

}  // namespace shflbw
