#pragma once

#include <functional>

#include <cuda_runtime_api.h>

namespace shflbw::emulator {

/// Queues work, which runs as late as it may: when the host waits for it. A host that reuses a
/// pinned buffer or reads a result too early therefore always gets it wrong. Only inside `work` is
/// device memory accessible.
void enqueue(std::function<void()> work);

/// For Counters::moved_bytes, from a kernel.
void note_access(const void* address, bool is_write);

/// Whether `stream` is the one that the back end created. Work on any other would race with it.
bool is_known_stream(cudaStream_t stream);

}  // namespace shflbw::emulator
