#include <atomic>
#include <stdexcept>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cuda/runtime.h>

namespace shflbw::cuda {
namespace {

std::atomic<int> selected_device = 0;
std::atomic<bool> stream_exists = false;

int device_attribute(cudaDeviceAttr attribute) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, attribute, selected_device), "cudaDeviceGetAttribute");
  return value;
}

}  // namespace

void check(cudaError_t status, const char* what) {
  if (status == cudaSuccess) return;
  const std::string message = std::string(what) + " failed: " + cudaGetErrorString(status);
  // The runtime would report the same error again after the next launch.
  static_cast<void>(cudaGetLastError());
  throw std::runtime_error(message);
}

int device_count() {
  int count = 0;
  if (cudaGetDeviceCount(&count) == cudaSuccess) return count;
  static_cast<void>(cudaGetLastError());
  return 0;
}

void select_device(int index) {
  require(!stream_exists || index == selected_device, "cannot select GPU {}: GPU {} is in use",
          index, selected_device.load());
  check(cudaSetDevice(index), "cudaSetDevice");
  selected_device = index;
}

cudaStream_t stream() {
  static thread_local bool is_bound = false;
  if (!is_bound) check(cudaSetDevice(selected_device), "cudaSetDevice");
  is_bound = true;
  static CUstream_st* const shared = [] {
    cudaStream_t created = nullptr;
    check(cudaStreamCreateWithFlags(&created, cudaStreamNonBlocking), "cudaStreamCreateWithFlags");
    stream_exists = true;
    return created;
  }();
  return shared;
}

int device_architecture() {
  return 10 * device_attribute(cudaDevAttrComputeCapabilityMajor) +
         device_attribute(cudaDevAttrComputeCapabilityMinor);
}

int multiprocessor_count() {
  return device_attribute(cudaDevAttrMultiProcessorCount);
}

int shared_bytes_for_each_of(int blocks) {
  return device_attribute(cudaDevAttrMaxSharedMemoryPerMultiprocessor) / blocks -
         device_attribute(cudaDevAttrReservedSharedMemoryPerBlock);
}

double seconds_on_stream(const std::function<void()>& work) {
  const Event start;
  const Event end;
  start.record();
  work();
  end.record();
  end.wait();
  return end.seconds_since(start);
}

Event::Event(unsigned flags) {
  stream();  // An event belongs to the calling thread's GPU.
  check(cudaEventCreateWithFlags(&event_, flags), "cudaEventCreateWithFlags");
}

Event::~Event() {
  // It fails only after an error that the next checked call reports.
  static_cast<void>(cudaEventDestroy(event_));
}

void Event::record() const {
  check(cudaEventRecord(event_, stream()), "cudaEventRecord");
}

void Event::wait() const {
  check(cudaEventSynchronize(event_), "work on the GPU");
}

bool Event::is_done() const {
  const cudaError_t status = cudaEventQuery(event_);
  if (status != cudaErrorNotReady) {
    check(status, "work on the GPU");
    return true;
  }
  static_cast<void>(cudaGetLastError());
  return false;
}

double Event::seconds_since(const Event& earlier) const {
  float milliseconds = 0;
  check(cudaEventElapsedTime(&milliseconds, earlier.event_, event_), "cudaEventElapsedTime");
  return milliseconds / 1000.0;
}

}  // namespace shflbw::cuda
