#pragma once

// The reordered write-back of section 4.2, with bias, residual and activation fused into it.

#include <shflbw/kernels/cuda/chunk.cuh>
#include <shflbw/kernels/cuda/warp_sums.cuh>
#include <shflbw/kernels/math.h>

namespace shflbw::cuda {

/// The sums of one row at 8 neighbouring columns, on their way to the output.
template <DType Type>
class OutputChunk {
 public:
  __device__ OutputChunk(const SparseProduct& product, const SlabRow& row, int column,
                         const float* sums)
      : product_(product), row_(row.id), column_(column) {
    const auto low = load_shared<float4>(sums);
    const auto high = load_shared<float4>(sums + 4);
    const float loaded[kChunk] = {low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w};
#pragma unroll
    for (int i = 0; i < kChunk; ++i) values_.of[i] = loaded[i] + row.bias;
  }

  __device__ void add_residual() {
    if (product_.residual == nullptr) return;
    if (product_.is_plain) {
      const auto* residual = static_cast<const float*>(product_.residual);
      for_each_token(
          [&](int i, int64_t at) { values_.of[i] += load_global<float>(residual + at); });
      return;
    }
    const Chunk residual = widen_chunk(
        load_global<uint4>(static_cast<const uint16_t*>(product_.residual) + index()), Type);
#pragma unroll
    for (int i = 0; i < kChunk; ++i) values_.of[i] += residual.of[i];
  }

  template <Activation Kind>
  __device__ void activate() {
#pragma unroll
    for (float& value : values_.of) value = math::activate<Kind>(value);
  }

  __device__ void store() const {
    if (product_.is_plain) {
      auto* output = static_cast<float*>(product_.output);
      for_each_token([&](int i, int64_t at) { store_global(output + at, values_.of[i]); });
      return;
    }
    store_global(static_cast<uint16_t*>(product_.output) + index(), narrow_chunk(values_, Type));
  }

 private:
  __device__ int64_t index() const { return int64_t{row_} * product_.columns + column_; }

  /// visit(i, index in a plain tensor) for the columns that do not pad the batch.
  template <class Visit>
  __device__ void for_each_token(Visit visit) const {
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      if (column_ + i < product_.tokens) visit(i, int64_t{column_ + i} * product_.features + row_);
    }
  }

  const SparseProduct& product_;
  int row_;
  int column_;
  Chunk values_;
};

/// Sends each row of a warp's sums to the row that it had before the shuffle. The sums pass through
/// shared memory, after which a lane holds whole chunks and a row is written in whole sectors.
template <class Tile, Activation Kind>
__device__ void write_activated(const SparseProduct& product, const WarpSums<Tile>& sums,
                                int first_column) {
  constexpr int kChunksPerRow = Tile::kWarpColumns / kChunk;
  // These loops stay rolled, so that each activation is compiled once.
#pragma unroll 1
  for (int down = 0; down < Tile::kFragmentsDown; ++down) {
    // Registers can only be indexed by constants.
#pragma unroll
    for (int constant = 0; constant < Tile::kFragmentsDown; ++constant) {
      if (constant == down) sums.store(constant);
    }
    __syncwarp();
#pragma unroll 1
    for (unsigned index = Tile::lane(); index < kFragment * kChunksPerRow; index += kWarpSize) {
      const unsigned y = index / kChunksPerRow;
      const unsigned x = index % kChunksPerRow * kChunk;
      const auto row =
          load_shared<SlabRow>(Tile::slab_rows() + Tile::warp_top() + down * kFragment + y);
      const int column = first_column + static_cast<int>(Tile::warp_left() + x);
      if (row.id < 0 || column >= product.columns) continue;
      OutputChunk<Tile::kType> chunk(product, row, column,
                                     Tile::scratch() + y * Tile::kScratchStride + x);
      chunk.add_residual();
      chunk.template activate<Kind>();
      chunk.store();
    }
    __syncwarp();
  }
}

/// Chooses the activation once, outside the loops.
template <class Tile>
__device__ void write_back(const SparseProduct& product, const WarpSums<Tile>& sums,
                           int first_column) {
  if (product.activation == Activation::kNone) {
    write_activated<Tile, Activation::kNone>(product, sums, first_column);
  } else if (product.activation == Activation::kRelu) {
    write_activated<Tile, Activation::kRelu>(product, sums, first_column);
  } else if (product.activation == Activation::kGelu) {
    write_activated<Tile, Activation::kGelu>(product, sums, first_column);
  } else {
    write_activated<Tile, Activation::kSwish>(product, sums, first_column);
  }
}

}  // namespace shflbw::cuda
