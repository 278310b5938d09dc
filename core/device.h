#pragma once

#include <cstdint>
#include <string_view>

namespace shflbw {

enum class Device : std::uint8_t { kCpu, kCuda };

constexpr std::string_view to_string(Device device) {
  return device == Device::kCpu ? "cpu" : "cuda";
}

/// Resolves "auto", "cpu" or "cuda". Throws an InputError that says why a device cannot be used.
Device choose_device(std::string_view name);

/// Sets the CPU threads that the calling thread's ops use. 0 takes OMP_NUM_THREADS if it is set,
/// and otherwise as many as the process's affinity and its container's CPU quota allow.
void set_thread_count(int threads);
int thread_count();

}  // namespace shflbw
