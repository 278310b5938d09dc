#pragma once

#include <cstdint>

namespace shflbw::cuda {

/// Tells a memory checker that a cached block starts a new life, of which only `bytes` may be used.
/// The emulator has its own version of this header.
inline void annotate_allocation(void* /*block*/, std::int64_t /*bytes*/) {}

}  // namespace shflbw::cuda
