// Compiles the *-inl.h files for AVX-512, AVX2 and the compiler's baseline: Highway includes this
// file again for each.

// NEON or 128-bit emulation is the baseline. Older GCCs would get one lane by default, because of
// a miscompilation in integer operations that are not used here.
#define HWY_BROKEN_EMU128 0
#define HWY_DISABLED_TARGETS (~(HWY_AVX3 | HWY_AVX2 | HWY_NEON | HWY_EMU128 | HWY_SCALAR))

#include <algorithm>
#include <utility>

#include <shflbw/core/math.h>
#include <shflbw/core/sparse/cpu/simd.h>

// clang-format off
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "shflbw/core/sparse/cpu/simd.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
#include <shflbw/core/sparse/cpu/vectors-inl.h>
#include <shflbw/core/sparse/cpu/panel_tile-inl.h>
#include <shflbw/core/sparse/cpu/token_tile-inl.h>
#include <shflbw/core/sparse/cpu/staging-inl.h>
#include <shflbw/core/sparse/cpu/remnant-inl.h>
HWY_AFTER_NAMESPACE();
// clang-format on

namespace shflbw::cpu::HWY_NAMESPACE {
constexpr Simd kSimd{kLanes,          kTileRows, multiply_panel, multiply_remnant, widen,
                     multiply_tokens, unshuffle, to_panel,       from_panel,       stitch};
}  // namespace shflbw::cpu::HWY_NAMESPACE

#if HWY_ONCE
namespace shflbw::cpu {

const Simd& simd_for([[maybe_unused]] Isa isa) {
#if HWY_TARGETS & HWY_AVX3
  if (isa == Isa::kAvx512) return N_AVX3::kSimd;
#endif
#if HWY_TARGETS & HWY_AVX2
  if (isa == Isa::kAvx2) return N_AVX2::kSimd;
#endif
  return HWY_STATIC_DISPATCH(kSimd);
}

}  // namespace shflbw::cpu
#endif
