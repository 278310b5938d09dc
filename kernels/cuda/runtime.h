#pragma once

// The GPU and the stream that the CUDA back end works on. A process uses one GPU.

#include <functional>

#include <cuda_runtime_api.h>

namespace shflbw::cuda {

inline constexpr int kWarpSize = 32;

/// Throws a std::runtime_error that names `what` unless the call succeeded.
void check(cudaError_t status, const char* what);

/// The GPUs that this process can see; 0 if there is no driver.
int device_count();

/// Chooses the GPU; the default is 0. Call it before choose_device(), and throws if another GPU is
/// already in use.
void select_device(int index);

/// All kernels, copies and library calls run on this stream, in order. Memory that a tensor frees
/// is reused at once, which is safe only for work on this stream. Makes the GPU the calling
/// thread's.
cudaStream_t stream();

/// The compute capability, such as 80.
int device_architecture();
int multiprocessor_count();
/// The most shared memory that a block may have if `blocks` are to share a multiprocessor.
int shared_bytes_for_each_of(int blocks);

/// The time on the GPU, between two events, of what `work` queues. Waits for it.
double seconds_on_stream(const std::function<void()>& work);

/// A point in the stream.
class Event {
 public:
  explicit Event(unsigned flags = cudaEventDefault);
  ~Event();
  Event(const Event&) = delete;
  Event& operator=(const Event&) = delete;

  void record() const;
  /// Returns at once if it was never recorded.
  void wait() const;
  /// Whether wait() would return at once.
  bool is_done() const;
  double seconds_since(const Event& earlier) const;

 private:
  cudaEvent_t event_ = nullptr;
};

}  // namespace shflbw::cuda
