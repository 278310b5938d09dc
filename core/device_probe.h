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

/// One kernel for each instruction path and tile shape that the device can run this weight on.
std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(Device device,
                                                                const SparseMatrix& weight,
                                                                const PackSpec& spec);

}  // namespace shflbw
