#pragma once

// Takes the place of kernels/cuda/launch.cuh, and supplies what nvcc has built in. Outside nvcc,
// NVIDIA's headers define __device__ and __global__ as nothing.

#include <cstdint>
#include <functional>

#include <shflbw/kernels/cuda/runtime.h>

// NOLINTBEGIN(readability-identifier-naming): these are CUDA's names.
#undef __launch_bounds__
#define __launch_bounds__(...)

extern uint3 threadIdx;
extern uint3 blockIdx;
extern dim3 blockDim;
extern dim3 gridDim;

void __syncthreads();
void __syncwarp();
float __shfl_xor_sync(unsigned lanes, float value, int distance);
void __threadfence();
unsigned atomicInc(unsigned* counter, unsigned last);
[[noreturn]] void __trap();
// NOLINTEND(readability-identifier-naming)

namespace shflbw::emulator {

void launch_grid(const void* kernel, dim3 grid, dim3 block, int shared_bytes,
                 std::function<void()> thread_body);
void read_shared(void* value, const void* address, int bytes);
void write_shared(void* address, const void* value, int bytes);
void read_global(void* value, const void* address, int bytes, bool is_valid);
void write_global(void* address, const void* value, int bytes);

}  // namespace shflbw::emulator

namespace shflbw::cuda {

template <class Argument>
void launch(void (*kernel)(Argument), dim3 grid, dim3 block, int shared_bytes,
            const Argument& argument) {
  static_assert(sizeof(Argument) <= 4096 && std::is_trivially_copyable_v<Argument>);
  emulator::launch_grid(reinterpret_cast<const void*>(kernel), grid, block, shared_bytes,
                        [kernel, argument] { kernel(argument); });
  check(cudaGetLastError(), "launching a kernel");
}

/// Every path is built. An instruction that the emulated architecture lacks is a fault.
constexpr bool compiles_for(int /*lowest*/, int /*highest*/) {
  return true;
}

char* shared_memory();

template <class T>
T load_shared(const void* address) {
  T value;
  emulator::read_shared(&value, address, sizeof value);
  return value;
}

template <class T>
void store_shared(void* address, const T& value) {
  emulator::write_shared(address, &value, sizeof value);
}

template <class T>
T load_global(const void* address, bool is_valid = true) {
  T value{};
  emulator::read_global(&value, address, sizeof value, is_valid);
  return value;
}

template <class T>
void store_global(void* address, const T& value) {
  emulator::write_global(address, &value, sizeof value);
}

inline float4 load_from_other_block(const float* address) {
  return load_global<float4>(address);
}

}  // namespace shflbw::cuda
