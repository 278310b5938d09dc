#include <algorithm>
#include <cstdlib>
#include <new>

#include <sys/mman.h>

#include <shflbw/kernels/memory.h>

namespace shflbw {

// Large blocks ask for huge pages: streaming weights and activations through 4 KiB pages is bound
// by address translation, most of all in a virtual machine.
void* acquire_aligned(int64_t bytes) {
  constexpr int64_t kCacheLine = 64;
  constexpr int64_t kHugePage = 2 << 20;
  const bool is_large = bytes >= kHugePage;
  void* memory = nullptr;
  if (posix_memalign(&memory, is_large ? kHugePage : kCacheLine, std::max(bytes, kCacheLine)) != 0)
    return nullptr;
#ifdef MADV_HUGEPAGE
  if (is_large) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return memory;
}

Memory allocate_aligned(int64_t bytes) {
  void* memory = acquire_aligned(bytes);
  if (memory == nullptr) throw std::bad_alloc();
  return {memory, [](void* block) { std::free(block); }};
}

}  // namespace shflbw
