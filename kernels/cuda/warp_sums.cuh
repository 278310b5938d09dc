#pragma once

// A warp's part of the output tile, held in registers and multiplied on tensor cores. Both operands
// lie in shared memory with one row for each vector, that is, with k as the slow index.

#include <type_traits>

#include <shflbw/kernels/cuda/ptx.cuh>
#include <shflbw/kernels/cuda/tile.cuh>

namespace shflbw::cuda {

/// With ldmatrix and mma.sync.
template <class Tile>
class MmaSums {
 public:
  /// Adds the products of the 16 vectors from `first` on in a stage.
  __device__ void multiply(int stage, unsigned first) {
    // Each ldmatrix takes four 8 x 8 quarters of a square. The weights' registers go down the
    // output's rows first, and the inputs' registers along the vectors first.
    const unsigned quarter = Tile::lane() / 8;
    const unsigned row = Tile::lane() % 8;
    // The swizzle repeats every 8 rows, so both halves of a step share the lane's offsets.
    const char* weights = Tile::weights(stage) + Tile::Weights::byte_offset(first, 0);
    const char* inputs = Tile::inputs(stage) + Tile::Inputs::byte_offset(first, 0);
    uint32_t a[Tile::kFragmentsDown][4];
#pragma unroll
    for (int down = 0; down < Tile::kFragmentsDown; ++down) {
      const unsigned chunk = (Tile::warp_top() + down * kFragment) / kChunk + quarter % 2;
      load_transposed(a[down], weights + Tile::Weights::byte_offset(row + quarter / 2 * 8, chunk));
    }
#pragma unroll
    for (int across = 0; across < Tile::kFragmentsAcross; ++across) {
      const unsigned chunk = (Tile::warp_left() + across * kFragment) / kChunk + quarter / 2;
      uint32_t b[4];
      load_transposed(b, inputs + Tile::Inputs::byte_offset(row + quarter % 2 * 8, chunk));
#pragma unroll
      for (int down = 0; down < Tile::kFragmentsDown; ++down) {
        multiply_16x8(sums_[down][2 * across], a[down], b[0], b[1]);
        multiply_16x8(sums_[down][2 * across + 1], a[down], b[2], b[3]);
      }
    }
  }

  /// Writes the rows of the fragments `down` to the warp's scratch area.
  __device__ void store(int down) const {
    float* upper = Tile::scratch() + Tile::lane() / 4 * Tile::kScratchStride + Tile::lane() % 4 * 2;
    float* lower = upper + 8 * Tile::kScratchStride;
#pragma unroll
    for (int i = 0; i < 2 * Tile::kFragmentsAcross; ++i) {
      store_shared(upper + 8 * i, float2{sums_[down][i][0], sums_[down][i][1]});
      store_shared(lower + 8 * i, float2{sums_[down][i][2], sums_[down][i][3]});
    }
  }

  /// Four of the lane's sums, of which there are 8 for each square.
  __device__ float* quad(int i) {
    return sums_[i / (2 * Tile::kFragmentsAcross)][i % (2 * Tile::kFragmentsAcross)];
  }

 private:
  __device__ static void multiply_16x8(float (&sums)[4], const uint32_t (&a)[4], uint32_t b0,
                                       uint32_t b1) {
    if constexpr (Tile::kPath == Path::kAmpere) {
      mma_m16n8k16<Tile::kType>(sums, a, b0, b1);
    } else {
      mma_m16n8k8(sums, a[0], a[1], b0);
      mma_m16n8k8(sums, a[2], a[3], b1);
    }
  }

  float sums_[Tile::kFragmentsDown][2 * Tile::kFragmentsAcross][4] = {};
};

/// The same with WMMA, for sm_70, which has neither instruction.
template <class Tile>
class WmmaWarpSums {
 public:
  __device__ WmmaWarpSums() {
#pragma unroll
    for (auto& row : sums_) {
#pragma unroll
      for (WmmaSums& square : row) wmma_clear(square);
    }
  }

  __device__ void multiply(int stage, unsigned first) {
    WmmaA a[Tile::kFragmentsDown];
#pragma unroll
    for (int down = 0; down < Tile::kFragmentsDown; ++down) {
      const unsigned chunk = (Tile::warp_top() + down * kFragment) / kChunk;
      wmma_load(a[down], Tile::weights(stage) + Tile::Weights::byte_offset(first, chunk),
                Tile::Weights::kStride);
    }
#pragma unroll
    for (int across = 0; across < Tile::kFragmentsAcross; ++across) {
      const unsigned chunk = (Tile::warp_left() + across * kFragment) / kChunk;
      WmmaB b;
      wmma_load(b, Tile::inputs(stage) + Tile::Inputs::byte_offset(first, chunk),
                Tile::Inputs::kStride);
#pragma unroll
      for (int down = 0; down < Tile::kFragmentsDown; ++down) {
        wmma_multiply(sums_[down][across], a[down], b);
      }
    }
  }

  __device__ void store(int down) const {
#pragma unroll
    for (int across = 0; across < Tile::kFragmentsAcross; ++across) {
      wmma_store(Tile::scratch() + across * kFragment, sums_[down][across], Tile::kScratchStride);
    }
  }

  __device__ float* quad(int i) {
    return wmma_values(sums_[i / 2 / Tile::kFragmentsAcross][i / 2 % Tile::kFragmentsAcross]) +
           i % 2 * 4;
  }

 private:
  WmmaSums sums_[Tile::kFragmentsDown][Tile::kFragmentsAcross];
};

template <class Tile>
using WarpSums = std::conditional_t<Tile::kPath == Path::kVolta, WmmaWarpSums<Tile>, MmaSums<Tile>>;

}  // namespace shflbw::cuda
