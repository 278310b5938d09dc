#pragma once

// Has Highway compile a source file for AVX-512, AVX2 and the compiler's baseline. Include it
// first.

#ifdef __x86_64__
#define HWY_DISABLED_TARGETS (~(HWY_AVX3 | HWY_AVX2 | HWY_EMU128 | HWY_SCALAR))
#elif defined(__aarch64__)
// Only NEON, of which Highway's versions have one to three forms. Tiles need a fixed vector size.
#define HWY_COMPILE_ONLY_STATIC
#define HWY_DISABLED_TARGETS (HWY_SVE | HWY_SVE2 | HWY_SVE_256 | HWY_SVE2_128)
#else
#define HWY_COMPILE_ONLY_EMU128
#endif
// Older GCCs would get one lane in place of the 128-bit emulation, because of a miscompilation in
// some integer operations. The tests compare those that are used here with plain sums.
#define HWY_BROKEN_EMU128 0
// Highway's assertions would need its library, and we use only its headers.
#define HWY_IS_DEBUG_BUILD 0

// NOLINTBEGIN(bugprone-macro-parentheses)
/// Before a loop over an array of vectors, which then stays in registers.
#define SHFLBW_UNROLLED _Pragma("GCC unroll 16")

/// What `name` is in the code that was compiled for `isa`. For use after Highway's last pass.
#ifdef __x86_64__
#define SHFLBW_FOR_ISA(isa, name)                \
  ((isa) == Isa::kAvx512 ? N_AVX3::name          \
   : (isa) == Isa::kAvx2 ? SHFLBW_FOR_AVX2(name) \
                         : HWY_STATIC_DISPATCH(name))
#else
#define SHFLBW_FOR_ISA(isa, name) HWY_STATIC_DISPATCH(name)
#endif
#ifdef __AVX2__
#define SHFLBW_FOR_AVX2(name) HWY_STATIC_DISPATCH(name)
#else
#define SHFLBW_FOR_AVX2(name) N_AVX2::name
#endif
// NOLINTEND(bugprone-macro-parentheses)
