#pragma once

// Defined only in builds with NCCL.

#include <shflbw/core/collectives.h>

namespace shflbw {

/// The same ranks, with tensors on `device` sent through NCCL and all else through `hosts`. Each
/// rank must have selected its GPU; two with the same one are an InputError. `machine` is the name
/// of this rank's.
std::unique_ptr<Ranks> with_nccl(std::shared_ptr<Ranks> hosts, Device device,
                                 const std::string& machine);

}  // namespace shflbw
