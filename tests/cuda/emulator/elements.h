#pragma once

// Typed elements of device memory, for the stand-ins of cuBLAS and cuDNN.

#include <bit>

#include <shflbw/core/shape.h>
#include <shflbw/kernels/cuda/ptx.cuh>

namespace shflbw::emulator {

inline float load_element(const void* data, DType type, int64_t i) {
  return type == DType::kF32 ? static_cast<const float*>(data)[i]
                             : cuda::widen(static_cast<const uint16_t*>(data)[i], type);
}

inline void store_element(void* data, DType type, int64_t i, float value) {
  if (type == DType::kF32) {
    static_cast<float*>(data)[i] = value;
  } else {
    static_cast<uint16_t*>(data)[i] = cuda::narrow(value, type);
  }
}

inline constexpr int kF32Bits = 23;
inline constexpr int kTf32Bits = 10;
inline constexpr int kBF16Bits = 7;

/// Cuts the fraction to `bits`, the coarsest way in which a tensor core may take an f32 operand.
inline float truncated(float value, int bits) {
  return std::bit_cast<float>(std::bit_cast<uint32_t>(value) & (~0U << (kF32Bits - bits)));
}

}  // namespace shflbw::emulator
