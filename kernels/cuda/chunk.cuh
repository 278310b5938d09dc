#pragma once

#include <shflbw/kernels/cuda/feature_grid.h>
#include <shflbw/kernels/cuda/launch.cuh>
#include <shflbw/kernels/cuda/ptx.cuh>

namespace shflbw::cuda {

struct Chunk {
  float of[kChunk];
};

/// `type` is kF16 or kBF16.
__device__ __forceinline__ Chunk widen_chunk(const uint4& bits, DType type) {
  const uint32_t pairs[] = {bits.x, bits.y, bits.z, bits.w};
  Chunk chunk;
#pragma unroll
  for (int i = 0; i < kChunk; ++i) {
    chunk.of[i] = widen(static_cast<uint16_t>(pairs[i / 2] >> (i % 2 * 16)), type);
  }
  return chunk;
}

__device__ __forceinline__ uint4 narrow_chunk(const Chunk& chunk, DType type) {
  const auto pair = [&](int i) {
    return narrow(chunk.of[i], type) | (uint32_t{narrow(chunk.of[i + 1], type)} << 16);
  };
  return {pair(0), pair(2), pair(4), pair(6)};
}

}  // namespace shflbw::cuda
