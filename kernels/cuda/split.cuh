#pragma once

// Several blocks to a tile, each with a part of its vectors, for products with too few tiles to
// fill the GPU. blockIdx.x is the tile and blockIdx.y the part.

#include <shflbw/kernels/cuda/warp_sums.cuh>

namespace shflbw::cuda {

/// This block's steps of a slab. There may be none.
__device__ inline Slab own_part(const Slab& slab, unsigned splits) {
  const unsigned steps = (slab.count + kStepVectors - 1) / kStepVectors;
  const auto begin = static_cast<int>(steps * blockIdx.y / splits * kStepVectors);
  const auto end = static_cast<int>(steps * (blockIdx.y + 1) / splits * kStepVectors);
  return {slab.first + begin, (end < slab.count ? end : slab.count) - begin};
}

/// Leaves this block's sums in global memory. The tile's last block to do so gets true, and the
/// totals in `sums`. It adds the parts in their own order, so the result is the same whichever
/// block that is. No block waits for another.
template <class Tile>
__device__ bool join_parts(const SparseProduct& product, WarpSums<Tile>& sums,
                           bool warp_has_columns) {
  constexpr int kPartSize = Tile::kRows * Tile::kColumns;
  constexpr int kQuadStride = 4 * kBlockThreads;
  constexpr int kQuads = kPartSize / kQuadStride;
  float* const parts =
      product.partial_sums + int64_t{blockIdx.x} * product.splits * kPartSize + 4 * threadIdx.x;
  if (warp_has_columns) {
#pragma unroll
    for (int i = 0; i < kQuads; ++i) {
      const float* quad = sums.quad(i);
      store_global(parts + blockIdx.y * kPartSize + i * kQuadStride,
                   float4{quad[0], quad[1], quad[2], quad[3]});
    }
  }
  __threadfence();
  __syncthreads();
  // The sources are no longer needed. The last arrival wraps the counter to 0 for the next launch.
  void* const earlier_arrivals = Tile::sources(0);
  const auto others = static_cast<unsigned>(product.splits - 1);
  if (threadIdx.x == 0) {
    store_shared(earlier_arrivals, atomicInc(product.arrivals + blockIdx.x, others));
    __threadfence();
  }
  __syncthreads();
  if (load_shared<unsigned>(earlier_arrivals) != others) return false;
  if (!warp_has_columns) return true;
  sums = {};
#pragma unroll 1
  for (int part = 0; part < product.splits; ++part) {
#pragma unroll
    for (int i = 0; i < kQuads; ++i) {
      const float4 added = load_from_other_block(parts + part * kPartSize + i * kQuadStride);
      float* quad = sums.quad(i);
      quad[0] += added.x;
      quad[1] += added.y;
      quad[2] += added.z;
      quad[3] += added.w;
    }
  }
  return true;
}

}  // namespace shflbw::cuda
