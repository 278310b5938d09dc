#pragma once

// Global memory. Its pages are closed except while queued work runs, so a host that touches them
// dies with a message. New memory is poisoned: all bits set, which is NaN in every floating type.

#include <cstdint>

namespace shflbw::emulator {

inline constexpr int kPoisonByte = 0xff;

/// Aligned to 256 bytes, as cudaMalloc's is. Null if the emulated GPU is full.
void* allocate_device_memory(std::int64_t bytes);
/// False unless `block` is a live allocation.
bool free_device_memory(void* block);
bool is_device_address(const void* address);

void open_device_memory();
void close_device_memory();

// For queued work.

/// Poisons a block, of which only `bytes` may be used from now on.
void renew_block(void* block, std::int64_t bytes);
/// Faults unless the range is aligned and within the usable part of one allocation.
void require_device_range(const void* address, std::int64_t bytes, int alignment, const char* what);
/// Faults if the bytes that follow an allocation have changed. This catches the functors of ops,
/// whose plain pointers the emulator does not see.
void require_untouched_margins();

}  // namespace shflbw::emulator
