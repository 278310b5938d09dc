#pragma once

// All inline PTX and WMMA calls of the project. The headings named are those of the PTX ISA. Below,
// a lane L has g = L / 4 and t = L % 4; a register holds two 16-bit values, the first in its low
// half.

#include <cstdint>

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <mma.h>

#include <shflbw/kernels/dtype.h>

namespace shflbw::cuda {

/// `type` is kF16 or kBF16.
__device__ __forceinline__ float widen(std::uint16_t bits, DType type) {
  return type == DType::kF16 ? __half2float(__ushort_as_half(bits))
                             : __bfloat162float(__ushort_as_bfloat16(bits));
}

/// Rounds to nearest even.
__device__ __forceinline__ std::uint16_t narrow(float value, DType type) {
  return type == DType::kF16 ? __half_as_ushort(__float2half_rn(value))
                             : __bfloat16_as_ushort(__float2bfloat16_rn(value));
}

__device__ __forceinline__ std::uint32_t shared_offset(const void* address) {
  return static_cast<std::uint32_t>(__cvta_generic_to_shared(address));
}

/// "cp.async", sm_80. Starts copying 16 bytes, or writing 16 zeros unless `is_valid`. Both
/// addresses must be valid and aligned in either case.
__device__ __forceinline__ void copy_async(void* shared, const void* global, bool is_valid) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
               :
               : "r"(shared_offset(shared)), "l"(__cvta_generic_to_global(global)),
                 "r"(is_valid ? 16 : 0)
               : "memory");
}

/// Closes this thread's copies since the last call into a group, which may be empty.
__device__ __forceinline__ void commit_copies() {
  asm volatile("cp.async.commit_group;" : : : "memory");
}

/// Waits for all but this thread's newest `Pending` groups. Other threads also need a barrier.
template <int Pending>
__device__ __forceinline__ void wait_for_copies() {
  asm volatile("cp.async.wait_group %0;" : : "n"(Pending) : "memory");
}

/// "ldmatrix", sm_75. Lane 8j + r gives the 16 bytes of row r of the 8 x 8 matrix j. Register j
/// receives that matrix's entries (2t, g) and (2t + 1, g).
__device__ __forceinline__ void load_transposed(std::uint32_t (&fragment)[4], const void* row) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(fragment[0]), "=r"(fragment[1]), "=r"(fragment[2]), "=r"(fragment[3])
               : "r"(shared_offset(row))
               : "memory");
}

/// "Matrix Fragments for mma.m16n8k8", f16, sm_75. As (row, column), the registers start at
/// a: (g, 2t), (g + 8, 2t); b: (2t, g); sums: (g, 2t), (g, 2t + 1), (g + 8, 2t), (g + 8, 2t + 1).
__device__ __forceinline__ void mma_m16n8k8(float (&sums)[4], std::uint32_t a0, std::uint32_t a1,
                                            std::uint32_t b) {
  asm volatile(
      "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
      : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
      : "r"(a0), "r"(a1), "r"(b));
}

/// "Matrix Fragments for mma.m16n8k16 with floating point type", sm_80. The layout is that of two
/// m16n8k8 steps: (a[0], a[1]; b0), then (a[2], a[3]; b1).
template <DType Type>
__device__ __forceinline__ void mma_m16n8k16(float (&sums)[4], const std::uint32_t (&a)[4],
                                             std::uint32_t b0, std::uint32_t b1) {
  if constexpr (Type == DType::kF16) {
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
  } else {
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
  }
}

// WMMA on 16 x 16 f16 matrices in shared memory, sm_70. Both operands are stored with k as the slow
// index. Addresses are aligned to 32 bytes, and `stride`, in elements, spans a multiple of that.

using WmmaA =
    nvcuda::wmma::fragment<nvcuda::wmma::matrix_a, 16, 16, 16, __half, nvcuda::wmma::col_major>;
using WmmaB =
    nvcuda::wmma::fragment<nvcuda::wmma::matrix_b, 16, 16, 16, __half, nvcuda::wmma::row_major>;
using WmmaSums = nvcuda::wmma::fragment<nvcuda::wmma::accumulator, 16, 16, 16, float>;

__device__ __forceinline__ void wmma_clear(WmmaSums& sums) {
  nvcuda::wmma::fill_fragment(sums, 0.F);
}

/// The lane's 8 sums. Which they are is not documented, but it is the same in every fragment.
__device__ __forceinline__ float* wmma_values(WmmaSums& sums) {
  static_assert(WmmaSums::num_elements == 8);
  return sums.x;
}

template <class Operand>
__device__ __forceinline__ void wmma_load(Operand& operand, const void* shared, int stride) {
  nvcuda::wmma::load_matrix_sync(operand, static_cast<const __half*>(shared), stride);
}

__device__ __forceinline__ void wmma_multiply(WmmaSums& sums, const WmmaA& a, const WmmaB& b) {
  nvcuda::wmma::mma_sync(sums, a, b, sums);
}

/// Row-major.
__device__ __forceinline__ void wmma_store(float* shared, const WmmaSums& sums, int stride) {
  nvcuda::wmma::store_matrix_sync(shared, sums, stride, nvcuda::wmma::mem_row_major);
}

}  // namespace shflbw::cuda
