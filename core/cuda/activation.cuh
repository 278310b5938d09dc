#pragma once

#include <shflbw/kernels/cuda/launch.cuh>
#include <shflbw/kernels/math.h>

namespace shflbw::cuda {

/// All threads take the same branch, so choosing at run time costs little and saves a kernel for
/// each.
__device__ __forceinline__ float apply_activation(Activation activation, float x) {
  if (activation == Activation::kNone) return x;
  if (activation == Activation::kRelu) return math::activate<Activation::kRelu>(x);
  if (activation == Activation::kGelu) return math::activate<Activation::kGelu>(x);
  return math::activate<Activation::kSwish>(x);
}

}  // namespace shflbw::cuda
