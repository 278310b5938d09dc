#pragma once

// The GPU's side of core/loops.h. Sums use no atomics, so results repeat from run to run.

#include <algorithm>
#include <bit>

#include <shflbw/kernels/cuda/launch.cuh>
#include <shflbw/kernels/math.h>

namespace shflbw::cuda {

inline constexpr int kLoopThreads = 256;

/// The threads along x of a block, which share a row: one warp, or the whole block.
struct Lanes {
  template <class Body>
  __device__ void each(int64_t count, Body body) const {
    for (int64_t i = threadIdx.x; i < count; i += blockDim.x) body(i);
    meet();
  }

  template <class Term>
  __device__ float sum(int64_t count, Term term) const {
    return reduce(count, term, 0, [](float a, float b) { return a + b; });
  }

  /// Passes over NaN, which would leave the lanes with different results.
  template <class Term>
  __device__ float max(int64_t count, Term term) const {
    return reduce(count, term, -math::kInfinity, [](float a, float b) { return fmaxf(a, b); });
  }

  template <class Body>
  __device__ void once(Body body) const {
    meet();
    if (threadIdx.x == 0) body();
    meet();
  }

 private:
  __device__ static void meet() {
    if (blockDim.x == kWarpSize) {
      __syncwarp();
    } else {
      __syncthreads();
    }
  }

  template <class Term, class Combine>
  __device__ static float reduce(int64_t count, Term term, float neutral, Combine combine) {
    float total = neutral;
    for (int64_t i = threadIdx.x; i < count; i += blockDim.x) total = combine(total, term(i));
    for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
      total = combine(total, __shfl_xor_sync(0xffffffffU, total, distance));
    }
    if (blockDim.x > kWarpSize) {
      auto* totals = reinterpret_cast<float*>(shared_memory());
      if (threadIdx.x % kWarpSize == 0) store_shared(totals + threadIdx.x / kWarpSize, total);
      __syncthreads();
      total = neutral;
      for (int warp = 0; warp < kLoopThreads / kWarpSize; ++warp) {
        total = combine(total, load_shared<float>(totals + warp));
      }
    }
    meet();
    return total;
  }
};

namespace detail {

template <class Functor>
struct Loop {
  Functor functor;
  int64_t rows;
  int64_t columns;
};

/// Enough blocks to fill any GPU, and within the limit of every grid axis. Kernels stride beyond
/// it.
inline unsigned loop_blocks(int64_t count, int64_t per_block) {
  return static_cast<unsigned>(std::min<int64_t>(ceil_div(count, per_block), 65535));
}

template <class Functor>
__global__ void __launch_bounds__(kLoopThreads) run_indices(const Loop<Functor> loop) {
  const int64_t stride = int64_t{gridDim.x} * kLoopThreads;
  for (int64_t i = blockIdx.x * kLoopThreads + threadIdx.x; i < loop.columns; i += stride) {
    loop.functor(i);
  }
}

template <class Functor>
__global__ void __launch_bounds__(kLoopThreads) run_cells(const Loop<Functor> loop) {
  for (int64_t row = blockIdx.y * blockDim.y + threadIdx.y; row < loop.rows;
       row += gridDim.y * blockDim.y) {
    for (int64_t column = blockIdx.x * blockDim.x + threadIdx.x; column < loop.columns;
         column += gridDim.x * blockDim.x) {
      loop.functor(row, column);
    }
  }
}

template <class Functor>
__global__ void __launch_bounds__(kLoopThreads) run_rows(const Loop<Functor> loop) {
  for (int64_t row = blockIdx.x * blockDim.y + threadIdx.y; row < loop.rows;
       row += gridDim.x * blockDim.y) {
    loop.functor(row, Lanes{});
  }
}

}  // namespace detail

template <class Functor>
void for_each_index(int64_t count, const Functor& functor) {
  if (count == 0) return;
  launch(detail::run_indices<Functor>, detail::loop_blocks(count, kLoopThreads), kLoopThreads, 0,
         detail::Loop<Functor>{functor, 1, count});
}

template <class Functor>
void for_each_cell(int64_t rows, int64_t columns, const Functor& functor) {
  if (rows == 0 || columns == 0) return;
  const unsigned across =
      std::bit_ceil(static_cast<unsigned>(std::min<int64_t>(columns, kLoopThreads)));
  const dim3 block(across, kLoopThreads / across);
  const dim3 grid(detail::loop_blocks(columns, block.x), detail::loop_blocks(rows, block.y));
  launch(detail::run_cells<Functor>, grid, block, 0, detail::Loop<Functor>{functor, rows, columns});
}

template <class Functor>
void for_each_row(int64_t rows, int64_t cost, const Functor& functor) {
  if (rows == 0) return;
  constexpr int64_t kCostForWholeBlock = 8192;
  const unsigned lanes = cost < kCostForWholeBlock ? kWarpSize : kLoopThreads;
  const dim3 block(lanes, kLoopThreads / lanes);
  launch(detail::run_rows<Functor>, detail::loop_blocks(rows, block.y), block,
         kLoopThreads / kWarpSize * sizeof(float), detail::Loop<Functor>{functor, rows, 1});
}

}  // namespace shflbw::cuda
