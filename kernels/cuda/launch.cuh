#pragma once

// Launching kernels, and their accesses to memory. The tests' emulator replaces this header,
// ptx.cuh and annotations.h; all other sources are compiled for it as they are.

#include <cstdint>

#include <cuda_runtime.h>

#include <shflbw/kernels/cuda/runtime.h>

namespace shflbw::cuda {

template <class Argument>
void launch(void (*kernel)(Argument), dim3 grid, dim3 block, int shared_bytes,
            const Argument& argument) {
  kernel<<<grid, block, shared_bytes, stream()>>>(argument);
  check(cudaGetLastError(), "launching a kernel");
}

/// Whether this pass of the compiler targets an architecture in [lowest, highest].
__device__ constexpr bool compiles_for([[maybe_unused]] int lowest, [[maybe_unused]] int highest) {
#ifdef __CUDA_ARCH__
  return lowest * 10 <= __CUDA_ARCH__ && __CUDA_ARCH__ <= highest * 10;
#else
  return false;
#endif
}

/// The block's dynamic shared memory.
__device__ __forceinline__ char* shared_memory() {
  extern __shared__ __align__(128) char block_memory[];
  return block_memory;
}

// Kernels reach shared memory only through these, and all but the ops' functors global memory too,
// so that the emulator sees each access. T has at most 16 bytes and is aligned to its size.

template <class T>
__device__ __forceinline__ T load_shared(const void* address) {
  return *static_cast<const T*>(address);
}

template <class T>
__device__ __forceinline__ void store_shared(void* address, const T& value) {
  *static_cast<T*>(address) = value;
}

/// Zeros unless `is_valid`.
template <class T>
__device__ __forceinline__ T load_global(const void* address, bool is_valid = true) {
  T value{};
  if (is_valid) value = *static_cast<const T*>(address);
  return value;
}

template <class T>
__device__ __forceinline__ void store_global(void* address, const T& value) {
  *static_cast<T*>(address) = value;
}

/// Reads what another block of this launch wrote, past the L1 cache.
__device__ __forceinline__ float4 load_from_other_block(const float* address) {
  return __ldcg(reinterpret_cast<const float4*>(address));
}

}  // namespace shflbw::cuda
