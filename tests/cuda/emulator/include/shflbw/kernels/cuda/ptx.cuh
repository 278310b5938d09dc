#pragma once

// Takes the place of kernels/cuda/ptx.cuh, which describes each function. See instructions.cpp.

#include <cstdint>

#include <shflbw/kernels/dtype.h>

namespace shflbw::emulator {

void wait_for_copy_groups(int pending);
/// `depth` is 8 or 16, with depth / 4 registers of a and depth / 8 of b.
void mma(int depth, DType type, float* sums, const std::uint32_t* a, const std::uint32_t* b);

}  // namespace shflbw::emulator

namespace shflbw::cuda {

float widen(std::uint16_t bits, DType type);
std::uint16_t narrow(float value, DType type);

void copy_async(void* shared, const void* global, bool is_valid);
void commit_copies();

template <int Pending>
void wait_for_copies() {
  emulator::wait_for_copy_groups(Pending);
}

void load_transposed(std::uint32_t (&fragment)[4], const void* row);

inline void mma_m16n8k8(float (&sums)[4], std::uint32_t a0, std::uint32_t a1, std::uint32_t b) {
  const std::uint32_t a[] = {a0, a1};
  emulator::mma(8, DType::kF16, sums, a, &b);
}

template <DType Type>
void mma_m16n8k16(float (&sums)[4], const std::uint32_t (&a)[4], std::uint32_t b0,
                  std::uint32_t b1) {
  const std::uint32_t b[] = {b0, b1};
  emulator::mma(16, Type, sums, a, b);
}

/// A lane's share of a 16 x 16 matrix. WMMA does not say which share that is, so kernels cannot
/// look.
struct WmmaFragment {
  float opaque[8];
};
struct WmmaA : WmmaFragment {};
struct WmmaB : WmmaFragment {};
struct WmmaSums : WmmaFragment {};

void wmma_clear(WmmaSums& sums);
inline float* wmma_values(WmmaSums& sums) {
  return sums.opaque;
}
void wmma_load(WmmaFragment& operand, const void* shared, int stride);
void wmma_multiply(WmmaSums& sums, const WmmaA& a, const WmmaB& b);
void wmma_store(float* shared, const WmmaSums& sums, int stride);

}  // namespace shflbw::cuda
