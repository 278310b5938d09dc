// Stands in for cuBLAS: column-major products as its manual defines them, and its refusals.

#include <algorithm>
#include <optional>

#include <cublas_v2.h>

#include "device_memory.h"
#include "elements.h"
#include "emulator.h"
#include "stream.h"

struct cublasContext {  // NOLINT(readability-identifier-naming)
  cudaStream_t stream = nullptr;
};

namespace shflbw::emulator {
namespace {

std::optional<DType> blas_dtype(cudaDataType type) {
  if (type == CUDA_R_32F) return DType::kF32;
  if (type == CUDA_R_16F) return DType::kF16;
  if (type == CUDA_R_16BF) return DType::kBF16;
  return std::nullopt;
}

/// A batch of matrices, `rows` x `columns` after any transposition.
struct BlasMatrix {
  const void* data;
  DType type;
  bool is_transposed;
  int64_t rows;
  int64_t columns;
  int64_t leading;
  int64_t stride;

  bool has_valid_leading() const {
    return leading >= std::max<int64_t>(is_transposed ? columns : rows, 1);
  }
  int64_t index(int64_t member, int64_t row, int64_t column) const {
    return member * stride + (is_transposed ? column + row * leading : row + column * leading);
  }
  float at(int64_t member, int64_t row, int64_t column) const {
    return load_element(data, type, index(member, row, column));
  }
  void require_in_bounds(int64_t members, const char* name) const {
    if (rows == 0 || columns == 0) return;
    require_device_range(data, (index(members - 1, rows - 1, columns - 1) + 1) * size_of(type),
                         static_cast<int>(size_of(type)), name);
  }
};

struct BlasProduct {
  BlasMatrix a;
  BlasMatrix b;
  BlasMatrix c;
  float alpha;
  float beta;
  int members;
  int operand_bits;

  void operator()() const {
    a.require_in_bounds(members, "cuBLAS's A");
    b.require_in_bounds(members, "cuBLAS's B");
    c.require_in_bounds(members, "cuBLAS's C");
    if (members > 1 && c.stride <= c.index(0, c.rows - 1, c.columns - 1)) {
      fault("the C matrices of a cuBLAS batch overlap");
    }
    for (int member = 0; member < members; ++member) {
      for (int64_t column = 0; column < c.columns; ++column) {
        for (int64_t row = 0; row < c.rows; ++row) compute(member, row, column);
      }
    }
  }

  void compute(int member, int64_t row, int64_t column) const {
    float sum = 0;
    for (int64_t i = 0; i < a.columns; ++i) {
      sum += truncated(a.at(member, row, i), operand_bits) *
             truncated(b.at(member, i, column), operand_bits);
    }
    const float before = beta == 0 ? 0 : beta * c.at(member, row, column);
    store_element(const_cast<void*>(c.data), c.type, c.index(member, row, column),
                  alpha * sum + before);
  }
};

/// The fraction bits that a compute type leaves of the operands; nothing if it does not take them.
std::optional<int> operand_bits_for(cublasComputeType_t compute, DType operands, DType result) {
  const bool is_ampere = settings().architecture >= 80;
  if (result != operands && result != DType::kF32) return std::nullopt;
  if (operands == DType::kBF16 && !is_ampere) return std::nullopt;
  if (compute == CUBLAS_COMPUTE_32F) return kF32Bits;
  if (operands != DType::kF32 || !is_ampere) return std::nullopt;
  if (compute == CUBLAS_COMPUTE_32F_FAST_TF32) return kTf32Bits;
  if (compute == CUBLAS_COMPUTE_32F_FAST_16BF) return kBF16Bits;
  return std::nullopt;
}

}  // namespace
}  // namespace shflbw::emulator

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)

const char* cublasGetStatusString(cublasStatus_t status) {
  if (status == CUBLAS_STATUS_NOT_SUPPORTED) return "the requested functionality is not supported";
  return "an unsupported value or parameter was passed to the function";
}

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  *handle = new cublasContext;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  handle->stream = stream;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetMathMode(cublasHandle_t /*handle*/, cublasMath_t mode) {
  const bool is_emulated = (mode & ~CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION) == 0;
  return is_emulated ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_INVALID_VALUE;
}

cublasStatus_t cublasGemmStridedBatchedEx(cublasHandle_t handle, cublasOperation_t a_operation,
                                          cublasOperation_t b_operation, int m, int n, int k,
                                          const void* alpha, const void* a, cudaDataType a_type,
                                          int lda, long long a_stride, const void* b,
                                          cudaDataType b_type, int ldb, long long b_stride,
                                          const void* beta, void* c, cudaDataType c_type, int ldc,
                                          long long c_stride, int members,
                                          cublasComputeType_t compute, cublasGemmAlgo_t /*algo*/) {
  using namespace shflbw::emulator;
  if (handle == nullptr || !is_known_stream(handle->stream)) return CUBLAS_STATUS_NOT_INITIALIZED;
  const auto operands = blas_dtype(a_type);
  const auto result = blas_dtype(c_type);
  if (!operands || !result || b_type != a_type) return CUBLAS_STATUS_NOT_SUPPORTED;
  const auto bits = operand_bits_for(compute, *operands, *result);
  if (!bits) return CUBLAS_STATUS_NOT_SUPPORTED;
  const BlasProduct product{{a, *operands, a_operation != CUBLAS_OP_N, m, k, lda, a_stride},
                            {b, *operands, b_operation != CUBLAS_OP_N, k, n, ldb, b_stride},
                            {c, *result, false, m, n, ldc, c_stride},
                            *static_cast<const float*>(alpha),
                            *static_cast<const float*>(beta),
                            members,
                            *bits};
  if (std::min({m, n, k, members}) < 0 || !product.a.has_valid_leading() ||
      !product.b.has_valid_leading() || !product.c.has_valid_leading()) {
    return CUBLAS_STATUS_INVALID_VALUE;
  }
  if (m > 0 && n > 0 && members > 0) enqueue(product);
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGemmEx(cublasHandle_t handle, cublasOperation_t a_operation,
                            cublasOperation_t b_operation, int m, int n, int k, const void* alpha,
                            const void* a, cudaDataType a_type, int lda, const void* b,
                            cudaDataType b_type, int ldb, const void* beta, void* c,
                            cudaDataType c_type, int ldc, cublasComputeType_t compute,
                            cublasGemmAlgo_t algorithm) {
  return cublasGemmStridedBatchedEx(handle, a_operation, b_operation, m, n, k, alpha, a, a_type,
                                    lda, 0, b, b_type, ldb, 0, beta, c, c_type, ldc, 0, 1, compute,
                                    algorithm);
}

// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
