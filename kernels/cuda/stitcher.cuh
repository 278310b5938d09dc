#pragma once

// In-buffer stitching and the prefetching of metadata: sections 4.3 and 4.4 of the paper.

#include <shflbw/kernels/cuda/input_rows.cuh>
#include <shflbw/kernels/cuda/ptx.cuh>

namespace shflbw::cuda {

/// Brings each step's operands to shared memory. For each vector it fetches the input row that the
/// vector multiplies, which `Rows` finds.
///
/// On sm_80 the chunks go by cp.async. Before it they wait in registers from start() to finish().
template <class Tile, class Rows>
class Stitcher {
 public:
  /// A thread fetches the same columns of every input row.
  __device__ Stitcher(const SparseProduct& product, const Slab& slab, const TileCorner& corner)
      : rows_(product, corner.column + static_cast<int>(input_chunk()) * kChunk),
        all_sources_(product.weight.sources),
        sources_(product.weight.sources + slab.first),
        height_(Tile::kColumns == kNarrowestTile ? product.weight.slab_height : Tile::kRows),
        values_(product.weight.values + (int64_t{slab.first} + weight_row()) * height_ +
                corner.row + weight_chunk() * kChunk),
        steps_((slab.count + kStepVectors - 1) / kStepVectors) {}

  __device__ int steps() const { return steps_; }

  /// Comes before the first start(), and has a barrier.
  __device__ void begin() {
    const ChunkSource source = bulk_source(0);
    store_shared(bulk_target(0), load_global<uint4>(source.address, source.is_valid));
    __syncthreads();
    read_sources(0);
  }

  /// Starts fetching `step`, if there is one, into a stage that no thread is still reading. Steps
  /// come in order.
  __device__ void start(int step, int stage) {
    if (step >= steps_) return;
    for_each_chunk(step, stage,
                   [&]([[maybe_unused]] int slot, [[maybe_unused]] void* target, auto find_source) {
                     const ChunkSource source = find_source();
                     if constexpr (Tile::kIsAsync) {
                       copy_async(target, source.address, source.is_valid);
                     } else {
                       staged_[slot] = load_global<uint4>(source.address, source.is_valid);
                     }
                   });
    values_ += kStepVectors * height_;
    // A step early, so that no copy waits for its index.
    if (step + 1 < steps_) read_sources(step + 1);
  }

  /// Follows every start(). Even an empty group is committed, which keeps the count that wait()
  /// relies on.
  __device__ void finish(int step, int stage) const {
    if constexpr (Tile::kIsAsync) {
      commit_copies();
    } else if (step < steps_) {
      for_each_chunk(step, stage,
                     [&](int slot, void* target, auto) { store_shared(target, staged_[slot]); });
    }
  }

  /// Waits for this thread's part of all finished steps but the newest `pending`.
  __device__ void wait([[maybe_unused]] int pending) const {
    if constexpr (Tile::kIsAsync) {
      static_assert(Tile::kMostStages == 4);
      // The instruction takes only a constant.
      wait_for_copies<2>();
      if (pending < 2) wait_for_copies<1>();
      if (pending < 1) wait_for_copies<0>();
    }
  }

 private:
  using Weights = typename Tile::Weights;
  using Inputs = typename Tile::Inputs;
  static constexpr int kWeightSlots = (Weights::kChunks + kBlockThreads - 1) / kBlockThreads;
  static constexpr int kInputSlots = Inputs::kChunks / kBlockThreads;
  static constexpr int kBulkSlot = kWeightSlots + kInputSlots;
  // A bulk travels with a step, and must have arrived when the first of its sources is read.
  static_assert(Tile::kMostStages < kBulkSteps);

  /// A thread's rows are neighbours, so that one load brings several of their sources.
  static constexpr int kSourcesAtOnce = std::min(kInputSlots, 4);
  struct alignas(kSourcesAtOnce * sizeof(int32_t)) Sources {
    int32_t of[kSourcesAtOnce];
  };

  __device__ static unsigned weight_chunk() { return threadIdx.x % Weights::kChunksPerRow; }
  __device__ static unsigned weight_row() { return threadIdx.x / Weights::kChunksPerRow; }
  __device__ static unsigned input_chunk() { return threadIdx.x % Inputs::kChunksPerRow; }
  __device__ static unsigned first_row() {
    return threadIdx.x / Inputs::kChunksPerRow * kInputSlots;
  }

  __device__ void read_sources(int step) {
#pragma unroll
    for (int slot = 0; slot < kInputSlots; slot += kSourcesAtOnce) {
      next_[slot / kSourcesAtOnce] = load_shared<Sources>(Tile::sources(step) + first_row() + slot);
    }
  }

  /// visit(slot, target, find_source) for each chunk that this thread moves in a step.
  template <class Visit>
  __device__ void for_each_chunk(int step, int stage, Visit visit) const {
#pragma unroll
    for (int slot = 0; slot < kInputSlots; ++slot) {
      visit(slot, Tile::inputs(stage) + Inputs::byte_offset(first_row() + slot, input_chunk()),
            [&] { return rows_.find(next_[slot / kSourcesAtOnce].of[slot % kSourcesAtOnce]); });
    }
    // A slot covers a multiple of 8 rows, so all slots have the same swizzle.
    constexpr int kSlotRows = kBlockThreads / Weights::kChunksPerRow;
    char* const weights = Tile::weights(stage) + Weights::byte_offset(weight_row(), weight_chunk());
#pragma unroll
    for (int slot = 0; slot < kWeightSlots; ++slot) {
      if (Weights::kChunks < kBlockThreads && threadIdx.x >= Weights::kChunks) continue;
      visit(kInputSlots + slot, weights + Weights::byte_offset(slot * kSlotRows, 0),
            [&] { return ChunkSource{values_ + slot * kSlotRows * height_, true}; });
    }
    // The next bulk replaces the one before this, whose last source was read two steps ago.
    const int next_bulk = step + kBulkSteps;
    if (step % kBulkSteps == 0 && next_bulk < steps_) {
      visit(kBulkSlot, bulk_target(next_bulk), [&] { return bulk_source(next_bulk); });
    }
  }

  __device__ static int32_t* bulk_target(int first_step) {
    return Tile::sources(first_step) + 4 * threadIdx.x;
  }

  __device__ ChunkSource bulk_source(int first_step) const {
    const int index = first_step * kStepVectors + 4 * static_cast<int>(threadIdx.x);
    const bool is_valid = index < steps_ * kStepVectors;
    return {is_valid ? sources_ + index : all_sources_, is_valid};
  }

  Rows rows_;
  const int32_t* all_sources_;
  const int32_t* sources_;
  /// Of the slab. Only the narrowest tiles take part of it.
  int height_;
  /// This thread's first chunk of the next step to start, and that step's sources.
  const uint16_t* values_;
  Sources next_[kInputSlots / kSourcesAtOnce] = {};
  int steps_;
  uint4 staged_[kBulkSlot + 1] = {};
};

}  // namespace shflbw::cuda
