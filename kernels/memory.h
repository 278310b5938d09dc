#pragma once

#include <memory>

#include <shflbw/kernels/shape.h>

namespace shflbw {

using Memory = std::shared_ptr<void>;

/// Gives memory that is aligned to 64 bytes, or throws.
using Allocator = Memory (*)(int64_t bytes);

/// From the system, to be freed with std::free. Null if there is none left.
void* acquire_aligned(int64_t bytes);
/// The default Allocator, which keeps nothing back.
Memory allocate_aligned(int64_t bytes);

}  // namespace shflbw
