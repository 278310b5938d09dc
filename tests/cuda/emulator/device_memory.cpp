#include "device_memory.h"

#include <algorithm>
#include <csignal>
#include <cstring>
#include <map>
#include <string_view>

#include <sys/mman.h>
#include <unistd.h>

#include <shflbw/core/shape.h>

#include "emulator.h"

namespace shflbw::emulator {
namespace {

constexpr int64_t kArenaBytes = int64_t{16} << 30;
constexpr int64_t kMarginBytes = 256;
// Protection changes at every wait, and takes time for each page.
constexpr int64_t kHugePageBytes = 2 << 20;

struct Allocation {
  int64_t bytes;
  int64_t usable;
};

/// Addresses are never reused, so a pointer into freed memory stays invalid.
struct Arena {
  char* base = nullptr;
  int64_t used = 0;
  int64_t live_bytes = 0;
  std::map<char*, Allocation, std::less<>> allocations;
};

// Never destroyed, like the back end that it serves.
Arena& arena = *new Arena;

void report_host_access(int /*signal*/, siginfo_t* info, void* /*context*/) {
  constexpr std::string_view kMessage = "emulator: the host touched device memory\n";
  if (is_device_address(info->si_addr)) std::ignore = write(2, kMessage.data(), kMessage.size());
  // The access is repeated on return, and then ends the process.
  std::signal(SIGSEGV, SIG_DFL);
}

void reserve_arena() {
  void* base = mmap(nullptr, kArenaBytes + kHugePageBytes, PROT_NONE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (base == MAP_FAILED) fault("cannot reserve addresses for device memory");
  arena.base = static_cast<char*>(base) + (-reinterpret_cast<uintptr_t>(base) % kHugePageBytes);
  madvise(arena.base, kArenaBytes, MADV_HUGEPAGE);
  struct sigaction action{};
  action.sa_sigaction = report_host_access;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGSEGV, &action, nullptr);
}

void protect_arena(int protection) {
  if (arena.used > 0 &&
      mprotect(arena.base, round_up(arena.used, kHugePageBytes), protection) != 0) {
    fault("cannot change the protection of device memory");
  }
}

/// Repairs the margin, so that one fault is reported once.
void require_untouched_margin(char* block, const Allocation& allocation) {
  static const std::string poison(kMarginBytes, static_cast<char>(kPoisonByte));
  char* margin = block + allocation.usable;
  if (std::memcmp(margin, poison.data(), kMarginBytes) == 0) return;
  std::memset(margin, kPoisonByte, kMarginBytes);
  fault("a kernel wrote beyond the end of an allocation of {} bytes", allocation.usable);
}

}  // namespace

void* allocate_device_memory(int64_t bytes) {
  if (arena.base == nullptr) reserve_arena();
  const int64_t span = round_up(bytes, 256) + kMarginBytes;
  if (arena.live_bytes + bytes > settings().memory_bytes || arena.used + span > kArenaBytes) {
    return nullptr;
  }
  char* block = arena.base + arena.used;
  arena.used += span;
  arena.live_bytes += bytes;
  arena.allocations[block] = {bytes, bytes};
  open_device_memory();
  std::memset(block, kPoisonByte, span);
  close_device_memory();
  return block;
}

bool free_device_memory(void* block) {
  const auto found = arena.allocations.find(static_cast<char*>(block));
  if (found == arena.allocations.end()) return false;
  arena.live_bytes -= found->second.bytes;
  arena.allocations.erase(found);
  return true;
}

bool is_device_address(const void* address) {
  return arena.base != nullptr &&
         reinterpret_cast<uintptr_t>(address) - reinterpret_cast<uintptr_t>(arena.base) <
             kArenaBytes;
}

void open_device_memory() {
  protect_arena(PROT_READ | PROT_WRITE);
}

void close_device_memory() {
  protect_arena(PROT_NONE);
}

void renew_block(void* block, int64_t bytes) {
  auto* start = static_cast<char*>(block);
  Allocation& allocation = arena.allocations.at(start);
  const Allocation before = allocation;
  allocation.usable = bytes;
  std::memset(start, kPoisonByte, before.usable);
  require_untouched_margin(start, before);
}

void require_device_range(const void* address, int64_t bytes, int alignment, const char* what) {
  if (!is_device_address(address)) fault("{}: the address is not in device memory", what);
  if (reinterpret_cast<uintptr_t>(address) % alignment != 0) {
    fault("{}: the address is not aligned to {} bytes", what, alignment);
  }
  const auto* first = static_cast<const char*>(address);
  const auto after = arena.allocations.upper_bound(first);
  if (after == arena.allocations.begin()) fault("{}: out of bounds, in freed memory", what);
  const auto& [block, allocation] = *std::prev(after);
  if (first + bytes > block + allocation.usable) {
    fault("{}: out of bounds, {} bytes at offset {} of an allocation of {}", what, bytes,
          first - block, allocation.usable);
  }
}

void require_untouched_margins() {
  for (const auto& [block, allocation] : arena.allocations) {
    require_untouched_margin(block, allocation);
  }
}

}  // namespace shflbw::emulator
