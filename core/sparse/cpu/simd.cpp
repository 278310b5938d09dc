// Compiles the *-inl.h files for AVX-512, AVX2 and the compiler's baseline: Highway includes this
// file again for each.

// clang-format off
#include <shflbw/core/cpu/highway_targets.h>
// clang-format on

#include <algorithm>
#include <cstring>
#include <utility>

#include <shflbw/core/math.h>
#include <shflbw/core/sparse/cpu/simd.h>
#include <shflbw/core/sparse/int8/byte_simd.h>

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
#include <shflbw/core/sparse/training/gradient_tiles-inl.h>
#include <shflbw/core/sparse/int8/dots-inl.h>
#include <shflbw/core/sparse/int8/rounding-inl.h>
#include <shflbw/core/sparse/int8/windows-inl.h>
#include <shflbw/core/sparse/int8/finish-inl.h>
#include <shflbw/core/sparse/int8/panel_tile-inl.h>
#include <shflbw/core/sparse/int8/token_tile-inl.h>
HWY_AFTER_NAMESPACE();
// clang-format on

namespace shflbw::cpu::HWY_NAMESPACE {

template <int kVectors>
constexpr PanelFormat kFormat{kLanes, kVectors, to_panel<kVectors * kLanes>,
                              from_panel<kVectors * kLanes>};

constexpr Simd kSimd{kFormat<kPanelVectors>, kTileRows, multiply_panel, multiply_remnant, widen,
                     multiply_tokens,        unshuffle, stitch,         add_gradients,    unstitch};

template <class Dot>
constexpr ByteSimd kByteSimdWith{kFormat<kByteVectors>,
                                 measure_values,
                                 measure_panel,
                                 round_panel,
                                 round_tokens,
                                 restore_panel,
                                 mask_window,
                                 shuffle_window,
                                 keep_largest,

                                 multiply_strip<Dot>,

                                 stitch_tokens<Dot>,
                                 multiply_strip_tokens<Dot>,
                                 unshuffle};

/// Without the processor's dot product, and with it.
constexpr std::array kByteSimds{kByteSimdWith<PairwiseDot>, kByteSimdWith<NativeDot>};

}  // namespace shflbw::cpu::HWY_NAMESPACE

#if HWY_ONCE
namespace shflbw::cpu {

#ifdef __aarch64__
static_assert((HWY_STATIC_TARGET & (HWY_EMU128 | HWY_SCALAR)) == 0, "Highway left NEON out");
#elif defined(__x86_64__) && !defined(__AVX2__)
static_assert((HWY_TARGETS & HWY_AVX2) != 0 && (HWY_TARGETS & HWY_AVX3) != 0,
              "Highway left AVX2 or AVX-512 out");
#endif

const Simd& simd_for([[maybe_unused]] Isa isa) {
  return SHFLBW_FOR_ISA(isa, kSimd);
}

const ByteSimd& byte_simd_for([[maybe_unused]] Isa isa, bool with_dot_product) {
  return SHFLBW_FOR_ISA(isa, kByteSimds)[with_dot_product ? 1 : 0];
}

}  // namespace shflbw::cpu
#endif
