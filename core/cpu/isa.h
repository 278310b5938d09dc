#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

namespace shflbw::cpu {

/// The instruction sets that our CPU code is compiled for. The portable one is NEON on ARM.
enum class Isa : std::uint8_t { kPortable, kAvx2, kAvx512 };

/// "portable", "avx2" or "avx512".
std::string_view to_string(Isa isa);

/// Those that this processor runs, widest last.
std::vector<Isa> supported_isas();

/// The widest supported one, unless set_isa or the environment variable SHFLBW_ISA chose another.
Isa active_isa();

/// Affects ops from now on and kernels packed from now on. For tests and benchmarks.
void set_isa(Isa isa);

}  // namespace shflbw::cpu
