// Stands in for the CUDA runtime, with one stream.

#include <chrono>
#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <unordered_set>
#include <utility>

#include <shflbw/core/cuda/annotations.h>
#include <shflbw/kernels/cuda/launch.cuh>

#include "block.h"
#include "device_memory.h"
#include "emulator.h"
#include "stream.h"

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
struct CUstream_st {};

struct CUevent_st {
  bool is_timed;
  /// How much work had been queued, itself included, when it was recorded; 0 if it never was.
  int64_t position = 0;
  std::shared_ptr<std::chrono::steady_clock::time_point> time =
      std::make_shared<std::chrono::steady_clock::time_point>();
};
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)

namespace shflbw::emulator {
namespace {

constexpr int kDefaultSharedBytes = 48 << 10;
constexpr int kSectorBytes = 32;

struct Runtime {
  std::mutex mutex;
  CUstream_st stream;
  bool has_stream = false;
  std::deque<std::function<void()>> queue;
  int64_t finished = 0;
  std::string fault_message;
  std::map<const char*, size_t, std::greater<>> pinned;
  std::map<const void*, int> shared_limits;
  /// Of the running kernel: twice each sector's number, plus 1 if it was written.
  std::unordered_set<uintptr_t> sectors;
};

// Never destroyed, like the back end that it serves.
Runtime& runtime = *new Runtime;
thread_local cudaError_t last_error = cudaSuccess;
thread_local int current_device = 0;

cudaError_t refuse(cudaError_t error) {
  return last_error = error;
}

int64_t queued_so_far() {
  return runtime.finished + std::ssize(runtime.queue);
}

/// Runs the queue up to `position`. Unlike hardware it goes on after a fault, for the next test.
cudaError_t run_until(int64_t position) {
  if (runtime.finished >= position) return cudaSuccess;
  ++counters().host_waits;
  std::string first_fault;
  const auto attempt = [&](const std::function<void()>& work) {
    try {
      work();
    } catch (const std::exception& error) {
      if (first_fault.empty()) first_fault = error.what();
    }
  };
  open_device_memory();
  for (; runtime.finished < position; ++runtime.finished) {
    attempt(runtime.queue.front());
    runtime.queue.pop_front();
  }
  attempt(require_untouched_margins);
  close_device_memory();
  if (first_fault.empty()) return cudaSuccess;
  runtime.fault_message = first_fault;
  return refuse(cudaErrorLaunchFailure);
}

cudaError_t wait_until(int64_t position) {
  const std::lock_guard lock(runtime.mutex);
  return run_until(std::min(position, queued_so_far()));
}

bool is_pinned(const void* address) {
  const std::lock_guard lock(runtime.mutex);
  const auto* byte = static_cast<const char*>(address);
  const auto buffer = runtime.pinned.lower_bound(byte);
  return buffer != runtime.pinned.end() && byte < buffer->first + buffer->second;
}

int multiprocessor_shared_bytes() {
  static const std::map<int, int> kibibytes = {{70, 96},  {75, 64},  {80, 164},
                                               {86, 100}, {89, 100}, {90, 228}};
  return kibibytes.at(settings().architecture) << 10;
}

int reserved_shared_bytes() {
  return settings().architecture >= 80 ? 1 << 10 : 0;
}

int most_shared_bytes() {
  return multiprocessor_shared_bytes() - reserved_shared_bytes();
}

bool is_valid_launch(dim3 grid, dim3 block) {
  const uint64_t threads = uint64_t{block.x} * block.y * block.z;
  return threads > 0 && threads <= 1024 && block.z <= 64 && grid.x > 0 && grid.x <= INT32_MAX &&
         grid.y > 0 && grid.y <= 65535 && grid.z > 0 && grid.z <= 65535;
}

}  // namespace

Settings& settings() {
  static Settings instance;
  return instance;
}

Counters& counters() {
  static Counters instance;
  return instance;
}

void enqueue(std::function<void()> work) {
  const std::lock_guard lock(runtime.mutex);
  ++counters().operations;
  runtime.queue.push_back(std::move(work));
}

void note_access(const void* address, bool is_write) {
  if (!settings().counts_bytes) return;
  runtime.sectors.insert(reinterpret_cast<uintptr_t>(address) / kSectorBytes * 2 +
                         (is_write ? 1 : 0));
}

bool is_known_stream(cudaStream_t stream) {
  return stream == &runtime.stream;
}

void launch_grid(const void* kernel, dim3 grid, dim3 block, int shared_bytes,
                 std::function<void()> thread_body) {
  const auto raised = runtime.shared_limits.find(kernel);
  const int limit = raised == runtime.shared_limits.end() ? kDefaultSharedBytes : raised->second;
  if (!is_valid_launch(grid, block)) {
    refuse(cudaErrorInvalidConfiguration);
  } else if (shared_bytes > limit) {
    refuse(cudaErrorInvalidValue);
  } else {
    const int64_t blocks = int64_t{grid.x} * grid.y * grid.z;
    ++counters().launches;
    counters().fewest_blocks = std::min(counters().fewest_blocks, blocks);
    counters().most_blocks = std::max(counters().most_blocks, blocks);
    counters().shared_bytes = shared_bytes;
    enqueue([=, body = std::move(thread_body)] {
      if (settings().runs_kernels) run_grid(grid, block, shared_bytes, body);
      counters().moved_bytes += kSectorBytes * std::ssize(std::exchange(runtime.sectors, {}));
    });
  }
}

}  // namespace shflbw::emulator

using namespace shflbw::emulator;

void shflbw::cuda::annotate_allocation(void* block, int64_t bytes) {
  const std::lock_guard lock(runtime.mutex);
  runtime.queue.emplace_back([=] { renew_block(block, bytes); });
}

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)

cudaError_t cudaGetLastError() {
  return std::exchange(last_error, cudaSuccess);
}

const char* cudaGetErrorString(cudaError_t error) {
  if (error == cudaErrorLaunchFailure) return runtime.fault_message.c_str();
  if (error == cudaErrorInvalidConfiguration) return "invalid configuration argument";
  if (error == cudaErrorInvalidDevice) return "invalid device ordinal";
  return "invalid argument";
}

cudaError_t cudaGetDeviceCount(int* count) {
  *count = settings().devices;
  return *count > 0 ? cudaSuccess : refuse(cudaErrorNoDevice);
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= settings().devices) return refuse(cudaErrorInvalidDevice);
  current_device = device;
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  *device = current_device;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int /*device*/) {
  std::strcpy(properties->name, "Emulated GPU");
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int /*device*/) {
  if (attribute == cudaDevAttrComputeCapabilityMajor) {
    *value = settings().architecture / 10;
  } else if (attribute == cudaDevAttrComputeCapabilityMinor) {
    *value = settings().architecture % 10;
  } else if (attribute == cudaDevAttrMultiProcessorCount) {
    *value = settings().multiprocessors;
  } else if (attribute == cudaDevAttrMaxSharedMemoryPerMultiprocessor) {
    *value = multiprocessor_shared_bytes();
  } else if (attribute == cudaDevAttrReservedSharedMemoryPerBlock) {
    *value = reserved_shared_bytes();
  } else {
    return refuse(cudaErrorInvalidValue);
  }
  return cudaSuccess;
}

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* /*kernel*/) {
  if (!settings().has_kernels) return refuse(cudaErrorNoKernelImageForDevice);
  attributes->ptxVersion = attributes->binaryVersion = settings().architecture;
  return cudaSuccess;
}

cudaError_t cudaFuncSetAttribute(const void* kernel, cudaFuncAttribute attribute, int value) {
  if (attribute != cudaFuncAttributeMaxDynamicSharedMemorySize || value > most_shared_bytes()) {
    return refuse(cudaErrorInvalidValue);
  }
  runtime.shared_limits[kernel] = value;
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned /*flags*/) {
  if (std::exchange(runtime.has_stream, true)) return refuse(cudaErrorNotSupported);
  *stream = &runtime.stream;
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return is_known_stream(stream) ? wait_until(INT64_MAX) : refuse(cudaErrorInvalidResourceHandle);
}

cudaError_t cudaMalloc(void** memory, size_t bytes) {
  const std::lock_guard lock(runtime.mutex);
  ++counters().allocations;
  *memory = allocate_device_memory(static_cast<int64_t>(bytes));
  return *memory != nullptr ? cudaSuccess : refuse(cudaErrorMemoryAllocation);
}

cudaError_t cudaFree(void* memory) {
  const std::lock_guard lock(runtime.mutex);
  return free_device_memory(memory) ? cudaSuccess : refuse(cudaErrorInvalidValue);
}

cudaError_t cudaHostAlloc(void** memory, size_t bytes, unsigned /*flags*/) {
  const std::lock_guard lock(runtime.mutex);
  char* buffer = new char[bytes];
  runtime.pinned[buffer] = bytes;
  *memory = buffer;
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream) {
  if (!is_known_stream(stream) || !is_device_address(memory)) return refuse(cudaErrorInvalidValue);
  enqueue([=] {
    require_device_range(memory, static_cast<int64_t>(bytes), 1, "cudaMemsetAsync");
    std::memset(memory, value, bytes);
    counters().moved_bytes += static_cast<int64_t>(bytes);
  });
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* target, const void* source, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  const bool from_device = kind == cudaMemcpyDeviceToHost || kind == cudaMemcpyDeviceToDevice;
  const bool to_device = kind == cudaMemcpyHostToDevice || kind == cudaMemcpyDeviceToDevice;
  if (!is_known_stream(stream) || is_device_address(source) != from_device ||
      is_device_address(target) != to_device) {
    return refuse(cudaErrorInvalidValue);
  }
  enqueue([=] {
    const auto size = static_cast<int64_t>(bytes);
    if (from_device) require_device_range(source, size, 1, "the source of a copy");
    if (to_device) require_device_range(target, size, 1, "the target of a copy");
    const ptrdiff_t distance = static_cast<char*>(target) - static_cast<const char*>(source);
    if (std::abs(distance) < size) fault("the two sides of a copy overlap");
    std::memcpy(target, source, bytes);
    counters().moved_bytes += from_device && to_device ? 2 * size : size;
  });
  // An upload from pageable memory may wait for the stream. A download into it need not.
  return from_device || is_pinned(source) ? cudaSuccess : wait_until(INT64_MAX);
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags) {
  *event = new CUevent_st{(flags & cudaEventDisableTiming) == 0};
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  if (!is_known_stream(stream)) return refuse(cudaErrorInvalidResourceHandle);
  const std::lock_guard lock(runtime.mutex);
  runtime.queue.emplace_back([time = event->time] { *time = std::chrono::steady_clock::now(); });
  event->position = queued_so_far();
  return cudaSuccess;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  return wait_until(event->position);
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  const std::lock_guard lock(runtime.mutex);
  return event->position <= runtime.finished ? cudaSuccess : refuse(cudaErrorNotReady);
}

cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t start, cudaEvent_t end) {
  for (const CUevent_st* event : {start, end}) {
    if (!event->is_timed || event->position == 0) return refuse(cudaErrorInvalidResourceHandle);
    if (event->position > runtime.finished) return refuse(cudaErrorNotReady);
  }
  *milliseconds = std::chrono::duration<float, std::milli>(*end->time - *start->time).count();
  return cudaSuccess;
}

// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
