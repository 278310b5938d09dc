#pragma once

// What self-tests and benchmarks need to know of a device.

#include <functional>
#include <vector>

#include <shflbw/core/backend.h>

namespace shflbw {

/// "cpu", or a GPU's name and architecture.
std::string describe_device(Device device);

/// Whether the device has tensor cores for TF32 and bf16.
bool has_bf16_tensor_cores(Device device);

/// The time that `work` takes on the device: wall time on the CPU, and between events on a GPU.
double seconds_on(Device device, const std::function<void()>& work);

/// While one exists, cuDNN picks its algorithms for evaluation by timing them, which is its best
/// case. Results may then differ from one process to the next, so it is for `bench` alone.
class TimedAlgorithms {
 public:
  TimedAlgorithms() { ++count(); }
  ~TimedAlgorithms() { --count(); }
  TimedAlgorithms(const TimedAlgorithms&) = delete;
  TimedAlgorithms& operator=(const TimedAlgorithms&) = delete;

  static bool are_allowed() { return count() > 0; }

 private:
  static int& count() {
    static thread_local int instances = 0;
    return instances;
  }
};

/// One kernel for each instruction path and tile shape that the device can run this weight on. On
/// a GPU those never split their sums among blocks, and are followed by those that may.
std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(Device device,
                                                                const SparseMatrix& weight,
                                                                const PackSpec& spec);

}  // namespace shflbw
