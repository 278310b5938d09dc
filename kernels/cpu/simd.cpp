// Compiles the *-inl.h files for AVX-512, AVX2 and the compiler's baseline: Highway includes this
// file again for each.

// clang-format off
#include <shflbw/kernels/cpu/highway_targets.h>
// clang-format on

#include <algorithm>
#include <cstring>
#include <limits>
#include <numeric>
#include <utility>

#include <shflbw/kernels/cpu/int8/byte_simd.h>
#include <shflbw/kernels/cpu/simd.h>
#include <shflbw/kernels/math.h>

// clang-format off
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "shflbw/kernels/cpu/simd.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
#include <shflbw/kernels/cpu/vectors-inl.h>
#include <shflbw/kernels/cpu/f32/panel_tile-inl.h>
#include <shflbw/kernels/cpu/f32/token_tile-inl.h>
#include <shflbw/kernels/cpu/staging-inl.h>
#include <shflbw/kernels/cpu/norm-inl.h>
#include <shflbw/kernels/cpu/attention-inl.h>
#include <shflbw/kernels/cpu/f32/remnant-inl.h>
#include <shflbw/kernels/cpu/training/gradient_tiles-inl.h>
#include <shflbw/kernels/cpu/int8/dots-inl.h>
#include <shflbw/kernels/cpu/int8/rounding-inl.h>
#include <shflbw/kernels/cpu/int8/windows-inl.h>
#include <shflbw/kernels/cpu/int8/finish-inl.h>
#include <shflbw/kernels/cpu/int8/panel_tile-inl.h>
#include <shflbw/kernels/cpu/int8/token_tile-inl.h>
HWY_AFTER_NAMESPACE();
// clang-format on

namespace shflbw::cpu::HWY_NAMESPACE {

template <int kVectors>
constexpr PanelFormat kFormat{
    kLanes,    kVectors,        to_panel<kVectors * kLanes>,       from_panel<kVectors * kLanes>,
    unshuffle, normalize_token, normalize_panel<kVectors * kLanes>};

constexpr Simd kSimd{kFormat<kPanelVectors>, kTileRows, multiply_panel, multiply_remnant, widen,
                     multiply_tokens,        stitch,    attend_head,    add_gradients,    unstitch};

template <class Dot>
constexpr ByteSimd kByteSimdWith{kFormat<kByteVectors>, measure_values,
                                 measure_panel,         round_panel,
                                 round_tokens,          restore_panel,
                                 mask_window,           shuffle_window,
                                 keep_largest,

                                 multiply_strip<Dot>,

                                 stitch_tokens<Dot>,    multiply_strip_tokens<Dot>};

constexpr ByteSimd kByteSimd = kByteSimdWith<PairwiseDot>;
constexpr ByteSimd kDotProductSimd = kByteSimdWith<NativeDot>;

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

const ByteSimd& byte_simd_for([[maybe_unused]] Isa isa) {
  return SHFLBW_FOR_ISA(isa, kByteSimd);
}

const ByteSimd& dot_product_simd_for([[maybe_unused]] Isa isa) {
  return SHFLBW_FOR_ISA(isa, kDotProductSimd);
}

}  // namespace shflbw::cpu
#endif
