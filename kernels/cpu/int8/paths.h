#pragma once

// The ways in which a processor can multiply bytes. Packing and the drivers know a way only by its
// row of the table in paths.cpp, so another instruction needs its loops and one more row.

#include <shflbw/kernels/cpu/int8/byte_simd.h>

namespace shflbw::cpu {

struct Int8Path {
  /// Such as "avx2", "avx512-vnni" or "neon-dot".
  std::string_view name;
  Isa isa;
  /// What the processor needs beyond `isa`; null if nothing.
  bool (*has_extension)(Isa isa);
  /// The columns that one instruction takes from each row. They are packed side by side.
  int depth;
  const ByteSimd& simd;

  bool is_supported() const;
};

/// All that this build has. Of those for one instruction set, a later one is faster.
std::span<const Int8Path> int8_paths();

/// The path of weights that are packed now: the fastest that goes with the active instruction set.
const Int8Path& active_int8_path();

/// This and the environment variable SHFLBW_DOT_PRODUCT=0 rule out the paths that need an
/// extension, which changes the speed and not the results.
void allow_dot_product(bool is_allowed);

}  // namespace shflbw::cpu
