#include "shared_memory.h"

#include <algorithm>
#include <cstring>
#include <span>

#include "device_memory.h"
#include "emulator.h"

namespace shflbw::emulator {

SharedMemory::SharedMemory(int bytes) : lines_(bytes / sizeof(Line) + 1), words_(bytes / 4) {}

void SharedMemory::reset() {
  std::memset(data(), kPoisonByte, lines_.size() * sizeof(Line));
  std::ranges::fill(words_, Word{});
}

SharedMemory::Word* SharedMemory::words_at(const void* address, int bytes) {
  const ptrdiff_t offset = static_cast<const char*>(address) - data();
  if (offset < 0 || offset + bytes > 4 * std::ssize(words_)) {
    fault("shared memory: out of bounds, {} bytes at offset {} of {}", bytes, offset,
          4 * words_.size());
  }
  if ((offset & (bytes - 1)) != 0) {
    fault("shared memory: offset {} is not aligned to {} bytes", offset, bytes);
  }
  return &words_[offset / 4];
}

bool SharedMemory::comes_before(const Access& earlier, Actor actor) const {
  if (earlier.epoch != epoch_) return true;
  if (earlier.actor.warp != actor.warp) return false;
  return earlier.warp_epoch != warp_epochs_[actor.warp] ||
         (actor.lane != kAllLanes && earlier.actor.lane == actor.lane);
}

void SharedMemory::read(Actor actor, void* value, const void* address, int bytes) {
  for (Word& word : std::span(words_at(address, bytes), bytes / 4)) {
    if (word.is_in_flight) fault("shared memory: read before the wait for its cp.async");
    if (word.write.epoch == 0) fault("shared memory: read before any write; is a barrier missing?");
    if (!comes_before(word.write, actor)) {
      fault("shared memory: a barrier is missing between another thread's write and this read");
    }
    // A later write has to follow every reader, not just the last.
    Access access = access_now(actor);
    if (!comes_before(word.read, actor)) {
      access.actor = {word.read.actor.warp == actor.warp ? actor.warp : kSeveralWarps, kAllLanes};
    }
    word.read = access;
  }
  std::memcpy(value, address, bytes);
}

void SharedMemory::write(Actor actor, void* address, const void* value, int bytes) {
  for (Word& word : std::span(words_at(address, bytes), bytes / 4)) {
    if (word.is_in_flight) fault("shared memory: written before the wait for its cp.async");
    if (!comes_before(word.read, actor) || !comes_before(word.write, actor)) {
      fault("shared memory: a barrier is missing between another thread's access and this write");
    }
    word.write = access_now(actor);
  }
  std::memcpy(address, value, bytes);
}

void SharedMemory::begin_copy(Actor actor, void* address, int bytes) {
  std::array<unsigned char, 16> poison{};
  poison.fill(kPoisonByte);
  write(actor, address, poison.data(), bytes);
  for (Word& word : std::span(words_at(address, bytes), bytes / 4)) word.is_in_flight = true;
}

void SharedMemory::end_copy(Actor actor, void* address, const void* value, int bytes) {
  for (Word& word : std::span(words_at(address, bytes), bytes / 4)) word.is_in_flight = false;
  write(actor, address, value, bytes);
}

}  // namespace shflbw::emulator
