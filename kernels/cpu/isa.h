#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw::cpu {

/// The instruction sets that our CPU code is compiled for. The portable one is what every processor
/// of the architecture runs, which on 64-bit ARM is NEON.
enum class Isa : std::uint8_t { kPortable, kAvx2, kAvx512 };

/// "avx2" or "avx512", and for the portable one "neon" on ARM and "portable" elsewhere.
std::string_view to_string(Isa isa);

/// Those that this processor runs, widest last.
std::vector<Isa> supported_isas();

/// The widest supported one, unless set_isa or the environment variable SHFLBW_ISA chose another.
Isa active_isa();

/// Affects ops from now on and kernels packed from now on. For tests and benchmarks.
void set_isa(Isa isa);

/// Whether this processor has the dot product of bytes that goes with `isa`: AVX-VNNI, AVX512-VNNI
/// or NEON's `sdot`.
bool has_dot_product(Isa isa);

}  // namespace shflbw::cpu
