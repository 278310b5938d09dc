#pragma once

// The shapes of a block's work and of its shared memory.

#include <algorithm>

#include <shflbw/kernels/cuda/feature_grid.h>
#include <shflbw/kernels/cuda/launch.cuh>
#include <shflbw/kernels/cuda/product.h>

namespace shflbw::cuda {

/// The tensor-core instruction: WMMA, mma.m16n8k8 or mma.m16n8k16.
enum class Path : uint8_t { kVolta, kTuring, kAmpere };

inline constexpr int kBlockWarps = 4;
inline constexpr int kBlockThreads = kBlockWarps * kWarpSize;
inline constexpr int kChunkBytes = 16;
/// Warps work in squares of 16 x 16, and take 16 vectors at a time.
inline constexpr int kFragment = 16;
/// The paper's MetaPrefetchStage: the steps whose sources come in one bulk, a chunk for each
/// thread.
inline constexpr int kBulkSteps = 16;
inline constexpr int kBulkSources = kBulkSteps * kStepVectors;
static_assert(kBulkSources * sizeof(int32_t) == size_t{kBlockThreads} * kChunkBytes);

/// Where a tile starts in its slab, and in the output's columns.
struct TileCorner {
  int row;
  int column;
};

/// One step of one operand in shared memory: a row of `Width` 16-bit values for each vector.
template <Path P, int Width>
struct Panel {
  static constexpr int kChunksPerRow = Width / kChunk;
  static constexpr int kChunks = kStepVectors * kChunksPerRow;
  /// WMMA cannot follow a swizzle, so its rows are padded. Each must start on a multiple of 32
  /// bytes.
  static constexpr int kStride = P == Path::kVolta ? Width + 2 * kChunk : Width;
  static constexpr int kBytes = kStepVectors * kStride * 2;

  /// The banks hold 8 chunks side by side. ldmatrix reads the same chunk of 8 neighbouring rows,
  /// which the XOR spreads over all 8 places; short rows already cover several places by
  /// themselves.
  __device__ static int byte_offset(unsigned row, unsigned chunk) {
    if constexpr (P != Path::kVolta) {
      chunk ^= kChunksPerRow >= 8 ? row % 8 : row % 8 * kChunksPerRow / 8;
    }
    return static_cast<int>(row * kStride * 2 + chunk * kChunkBytes);
  }
};

/// A block computes `Rows` x `Columns` of the output, the paper's T_M x T_N.
template <Path P, DType Type, int Rows, int Columns>
struct Tile {
  static constexpr Path kPath = P;
  static constexpr DType kType = Type;
  static constexpr int kRows = Rows;
  static constexpr int kColumns = Columns;

  // WMMA is also built for sm_75, where it can be compiled and tested without CUDA 12 or a V100.
  static constexpr int kLowestArchitecture = P == Path::kAmpere ? 80 : P == Path::kTuring ? 75 : 70;
  static constexpr int kHighestArchitecture = P == Path::kAmpere ? 9999 : 79;

  // The squarer a warp's part, the less shared memory it reads for each product.
  static constexpr int kWarpsDown = Rows >= Columns ? 2 : 1;
  static constexpr int kWarpsAcross = kBlockWarps / kWarpsDown;
  static constexpr int kWarpRows = Rows / kWarpsDown;
  static constexpr int kWarpColumns = Columns / kWarpsAcross;
  static constexpr int kFragmentsDown = kWarpRows / kFragment;
  static constexpr int kFragmentsAcross = kWarpColumns / kFragment;

  using Weights = Panel<P, Rows>;
  using Inputs = Panel<P, Columns>;
  static constexpr int kStageBytes = Weights::kBytes + Inputs::kBytes;
  /// Without cp.async there are always two stages.
  static constexpr bool kIsAsync = P == Path::kAmpere;
  static constexpr int kFewestStages = 2;
  static constexpr int kMostStages = kIsAsync ? 4 : 2;

  /// After the main loop, each warp passes 16 rows of sums at a time through a scratch area.
  static constexpr int kScratchStride = kWarpColumns + 8;
  static constexpr int kScratchBytes = kFragment * kScratchStride * sizeof(float);

  // Shared memory holds the slab's rows, two bulks of sources, and the stages or the scratch areas.
  static constexpr int kSourcesAt = Rows * sizeof(SlabRow);
  static constexpr int kStagesAt = kSourcesAt + 2 * kBulkSources * sizeof(int32_t);
  static constexpr int shared_bytes(int stages) {
    return kStagesAt + std::max(stages * kStageBytes, kBlockWarps * kScratchBytes);
  }

  __device__ static SlabRow* slab_rows() { return reinterpret_cast<SlabRow*>(shared_memory()); }
  __device__ static int32_t* sources(unsigned step) {
    return reinterpret_cast<int32_t*>(shared_memory() + kSourcesAt) +
           step % (2 * kBulkSteps) * kStepVectors;
  }
  /// A stage is named by its distance from the first, in bytes.
  __device__ static char* weights(int stage) { return shared_memory() + kStagesAt + stage; }
  __device__ static char* inputs(int stage) { return weights(stage) + Weights::kBytes; }
  __device__ static float* scratch() {
    return reinterpret_cast<float*>(shared_memory() + kStagesAt + warp() * kScratchBytes);
  }

  __device__ static unsigned lane() { return threadIdx.x % kWarpSize; }
  __device__ static unsigned warp() { return threadIdx.x / kWarpSize; }
  /// Where the calling warp's part lies in the tile.
  __device__ static unsigned warp_top() { return warp() / kWarpsAcross * kWarpRows; }
  __device__ static unsigned warp_left() { return warp() % kWarpsAcross * kWarpColumns; }
};

}  // namespace shflbw::cuda
