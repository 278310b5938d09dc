#pragma once

#include <memory>

#include <shflbw/core/packed_kernel.h>

namespace shflbw {

/// Times two kernels of the same weight on the first input of each size range (1 row, 2, 3-4, 5-8
/// and so on) and keeps to the faster. Its description says which it chose for which sizes.
std::unique_ptr<PackedKernel> make_auto_kernel(Device device, std::unique_ptr<PackedKernel> sparse,
                                               std::unique_ptr<PackedKernel> dense);

}  // namespace shflbw
