#pragma once

// In-buffer stitching and the prefetching of metadata: sections 4.3 and 4.4 of the paper.

#include <shflbw/core/cuda/ptx.cuh>
#include <shflbw/core/sparse/cuda/tile.cuh>

namespace shflbw::cuda {

/// 16 bytes of global memory, or zeros. The address is a valid one either way.
struct ChunkSource {
  const void* address;
  bool is_valid;
};

/// Brings each step's operands to shared memory. For each vector it fetches the input row that the
/// vector multiplies. In a convolution that row is a channel shifted by a window position, so the
/// unfolded input exists only here. A chunk is 8 images at one pixel, so it lies wholly inside or
/// outside the border, at any stride.
///
/// On sm_80 the chunks go by cp.async. Before it they wait in registers from start() to finish().
template <class Tile>
class Stitcher {
 public:
  __device__ Stitcher(const SparseProduct& product, const Slab& slab, int first_column)
      : product_(product),
        sources_(product.weight.sources + slab.first),
        values_(product.weight.values + int64_t{slab.first} * Tile::kRows),
        steps_((slab.count + kStepVectors - 1) / kStepVectors),
        plane_(product.height * product.width * product.padded_batch) {
    // A thread fetches the same columns of every input row, so it finds its pixel once.
    const int column = first_column + static_cast<int>(input_chunk()) * kChunk;
    const int pixel = column / product.padded_batch;
    image_ = column % product.padded_batch;
    left_ = pixel % product.output_width * product.stride - product.padding;
    // Columns beyond the last get a window that lies below the image.
    top_ = column < product.columns
               ? pixel / product.output_width * product.stride - product.padding
               : product.height;
  }

  __device__ int steps() const { return steps_; }

  /// A barrier must follow, before the first start().
  __device__ void load_first_sources() const {
    const ChunkSource source = bulk_source(0);
    store_shared(bulk_target(0), load_global<uint4>(source.address, source.is_valid));
  }

  /// Starts fetching `step`, if there is one. No thread may still be reading its stage.
  __device__ void start(int step) {
    for_each_chunk(step,
                   [&]([[maybe_unused]] int slot, [[maybe_unused]] void* target, auto find_source) {
                     const ChunkSource source = find_source();
                     if constexpr (kIsAsync) {
                       copy_async(target, source.address, source.is_valid);
                     } else {
                       staged_[slot] = load_global<uint4>(source.address, source.is_valid);
                     }
                   });
  }

  /// Follows every start(). Even an empty group is committed, which keeps the count that wait()
  /// relies on.
  __device__ void finish(int step) const {
    if constexpr (kIsAsync) {
      commit_copies();
    } else {
      for_each_chunk(step,
                     [&](int slot, void* target, auto) { store_shared(target, staged_[slot]); });
    }
  }

  /// Waits for this thread's part of all finished steps but the newest `Pending`.
  template <int Pending>
  __device__ void wait() const {
    if constexpr (kIsAsync) wait_for_copies<Pending>();
  }

 private:
  using Weights = typename Tile::Weights;
  using Inputs = typename Tile::Inputs;
  static constexpr bool kIsAsync = Tile::kPath == Path::kAmpere;
  static constexpr int kWeightSlots = (Weights::kChunks + kBlockThreads - 1) / kBlockThreads;
  static constexpr int kInputSlots = Inputs::kChunks / kBlockThreads;
  static constexpr int kBulkSlot = kWeightSlots + kInputSlots;
  // A bulk travels with a step, and must have arrived when the first step that it serves starts.
  static_assert(Tile::kStages <= kBulkSteps);

  /// visit(slot, target, find_source) for each chunk that this thread moves in a step.
  template <class Visit>
  __device__ void for_each_chunk(int step, Visit visit) const {
    if (step >= steps_) return;
#pragma unroll
    for (int slot = 0; slot < kInputSlots; ++slot) {
      const unsigned row = (slot * kBlockThreads + threadIdx.x) / Inputs::kChunksPerRow;
      visit(slot, Tile::inputs(step) + Inputs::byte_offset(row, input_chunk()),
            [&] { return input_source(load_shared<int32_t>(Tile::sources(step) + row)); });
    }
#pragma unroll
    for (int slot = 0; slot < kWeightSlots; ++slot) {
      const unsigned index = slot * kBlockThreads + threadIdx.x;
      if (Weights::kChunks < kBlockThreads && index >= Weights::kChunks) continue;
      const int offset =
          Weights::byte_offset(index / Weights::kChunksPerRow, index % Weights::kChunksPerRow);
      visit(kInputSlots + slot, Tile::weights(step) + offset, [&] {
        return ChunkSource{values_ + (int64_t{step} * Weights::kChunks + index) * kChunk, true};
      });
    }
    // The next bulk replaces the one that the step before this was the last to read.
    const int next_bulk = step + kBulkSteps;
    if (step % kBulkSteps == 0 && next_bulk < steps_) {
      visit(kBulkSlot, bulk_target(next_bulk), [&] { return bulk_source(next_bulk); });
    }
  }

  __device__ static unsigned input_chunk() { return threadIdx.x % Inputs::kChunksPerRow; }

  /// Padding reads zeros, not any row: 0 times an infinite input would be NaN.
  __device__ ChunkSource input_source(int32_t source) const {
    const int bits = product_.weight.tap_bits;
    const int tap_mask = (1 << bits) - 1;
    const auto y = static_cast<unsigned>(top_ + ((source >> bits) & tap_mask));
    const auto x = static_cast<unsigned>(left_ + (source & tap_mask));
    const auto width = static_cast<unsigned>(product_.width);
    // As unsigned numbers, coordinates before the image are beyond it too.
    const bool is_valid = source >= 0 && y < static_cast<unsigned>(product_.height) && x < width;
    const int64_t offset =
        int64_t{source >> (2 * bits)} * plane_ + ((y * width + x) * product_.padded_batch + image_);
    return {product_.input + (is_valid ? offset : 0), is_valid};
  }

  __device__ static int32_t* bulk_target(int first_step) {
    return Tile::sources(first_step) + 4 * threadIdx.x;
  }

  __device__ ChunkSource bulk_source(int first_step) const {
    const int index = first_step * kStepVectors + 4 * static_cast<int>(threadIdx.x);
    const bool is_valid = index < steps_ * kStepVectors;
    return {is_valid ? sources_ + index : product_.weight.sources, is_valid};
  }

  const SparseProduct& product_;
  const int32_t* sources_;
  const uint16_t* values_;
  int steps_;
  int plane_;
  int image_;
  int top_;
  int left_;
  uint4 staged_[kBulkSlot + 1] = {};
};

}  // namespace shflbw::cuda
