#pragma once

// Takes the place of core/cuda/annotations.h.

#include <cstdint>

namespace shflbw::cuda {

/// Poisons the block, and makes any access beyond `bytes` a fault.
void annotate_allocation(void* block, std::int64_t bytes);

}  // namespace shflbw::cuda
