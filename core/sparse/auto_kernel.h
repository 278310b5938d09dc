#pragma once

#include <functional>
#include <memory>

#include <shflbw/core/device_probe.h>
#include <shflbw/core/packed_kernel.h>

namespace shflbw {

/// Does some work on a device, and returns how many seconds it took.
using WorkTimer = std::function<double(Device device, const std::function<void()>& work)>;

/// Times two kernels of the same weight on the first input of each size range (1 row, 2, 3-4, 5-8
/// and so on) and keeps to the faster. Its description says which it chose for which sizes.
std::unique_ptr<PackedKernel> make_auto_kernel(Device device, std::unique_ptr<PackedKernel> sparse,
                                               std::unique_ptr<PackedKernel> dense,
                                               WorkTimer timer = seconds_on);

}  // namespace shflbw
