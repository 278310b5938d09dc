#pragma once

// The reordered write-back of section 4.2, with bias, residual and activation fused into it.

#include <shflbw/core/cuda/activation.cuh>
#include <shflbw/core/sparse/cuda/warp_sums.cuh>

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
    for (int i = 0; i < kChunk; ++i) values_[i] = loaded[i] + row.bias;
  }

  __device__ void add_residual() {
    if (product_.residual == nullptr) return;
    if (product_.is_plain) {
      const auto* residual = static_cast<const float*>(product_.residual);
      for_each_image([&](int i, int64_t at) { values_[i] += load_global<float>(residual + at); });
      return;
    }
    const auto chunk =
        load_global<uint4>(static_cast<const uint16_t*>(product_.residual) + index());
    const uint32_t pairs[] = {chunk.x, chunk.y, chunk.z, chunk.w};
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      values_[i] += widen(static_cast<uint16_t>(pairs[i / 2] >> (i % 2 * 16)), Type);
    }
  }

  __device__ void activate() {
#pragma unroll
    for (float& value : values_) value = apply_activation(product_.activation, value);
  }

  __device__ void store() const {
    if (product_.is_plain) {
      auto* output = static_cast<float*>(product_.output);
      for_each_image([&](int i, int64_t at) { store_global(output + at, values_[i]); });
      return;
    }
    store_global(static_cast<uint16_t*>(product_.output) + index(),
                 uint4{pair(0), pair(2), pair(4), pair(6)});
  }

 private:
  __device__ int64_t index() const { return int64_t{row_} * product_.columns + column_; }

  __device__ uint32_t pair(int i) const {
    return narrow(values_[i], Type) | (uint32_t{narrow(values_[i + 1], Type)} << 16);
  }

  /// visit(i, index in a plain tensor) for the columns that do not pad the batch.
  template <class Visit>
  __device__ void for_each_image(Visit visit) const {
    const int pixel = column_ / product_.padded_batch;
    const int image = column_ % product_.padded_batch;
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      if (image + i >= product_.batch) continue;
      visit(i, int64_t{(image + i) * product_.pixels + pixel} * product_.features + row_);
    }
  }

  const SparseProduct& product_;
  int row_;
  int column_;
  float values_[kChunk];
};

/// Sends each row of a warp's sums to the row that it had before the shuffle. The sums pass through
/// shared memory, after which a lane holds whole chunks and a row is written in whole sectors.
template <class Tile>
__device__ void write_back(const SparseProduct& product, const WarpSums<Tile>& sums,
                           int first_column) {
  constexpr int kChunksPerRow = Tile::kWarpColumns / kChunk;
  // These loops stay rolled, so that the activations are compiled once.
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
      chunk.activate();
      chunk.store();
    }
    __syncwarp();
  }
}

}  // namespace shflbw::cuda
