#pragma once

// An op writes its formula once, as a functor struct; these give it the device's loop. Iterations
// must be independent. Functors are named structs because nvcc wraps a host-and-device lambda in
// an indirect call, which would stop the CPU loop from vectorising. Only sources in core/ops may
// use these loops on a GPU, since only they are compiled by nvcc.

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/loops.h>
#include <shflbw/core/tensor.h>
#include <shflbw/kernels/math.h>

#ifdef SHFLBW_WITH_CUDA
#include <shflbw/core/cuda/loops.cuh>
#endif

namespace shflbw {

/// functor(i) for i in [0, count).
template <class Functor>
void for_each_index(Device device, int64_t count, const Functor& functor) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::for_each_index(count, functor);
#endif
  require(device == Device::kCpu, "this build has no CUDA back end");
  cpu::for_each_index(count, functor);
}

/// functor(row, column) over a matrix, with neighbouring columns in neighbouring lanes.
template <class Functor>
void for_each_cell(Device device, int64_t rows, int64_t columns, const Functor& functor) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::for_each_cell(rows, columns, functor);
#endif
  require(device == Device::kCpu, "this build has no CUDA back end");
  cpu::for_each_cell(rows, columns, functor);
}

/// functor(row, lanes), for rows of about `cost` elements that need reductions. Every lane runs the
/// functor, so it writes memory only inside these calls, and reads what an earlier call wrote:
///   lanes.each(n, body)   body(i) for i in [0, n), shared among the lanes
///   lanes.sum(n, term)    the sum of term(i), known to all lanes; lanes.max likewise
///   lanes.once(body)      body() in one lane
template <class Functor>
void for_each_row(Device device, int64_t rows, int64_t cost, const Functor& functor) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::for_each_row(rows, cost, functor);
#endif
  require(device == Device::kCpu, "this build has no CUDA back end");
  cpu::for_each_row(rows, cost, functor);
}

}  // namespace shflbw
