// Stands in for cuBLAS, with its refusals.

#include <numeric>

#include "blas_product.h"
#include "stream.h"

struct cublasContext {  // NOLINT(readability-identifier-naming)
  cudaStream_t stream = nullptr;
};

namespace shflbw::emulator {
namespace {

/// Fills in the product's types, and queues `run` for it if cuBLAS would take it.
cublasStatus_t queue_product(cublasHandle_t handle, const std::array<cudaDataType, 3>& types,
                             cublasComputeType_t compute, BlasProduct product,
                             const std::function<void(const BlasProduct&)>& run) {
  if (handle == nullptr || !is_known_stream(handle->stream)) return CUBLAS_STATUS_NOT_INITIALIZED;
  if (!product.set_types(types, compute)) return CUBLAS_STATUS_NOT_SUPPORTED;
  if (!product.is_valid()) return CUBLAS_STATUS_INVALID_VALUE;
  if (product.c.rows > 0 && product.c.columns > 0 && product.members > 0) {
    enqueue([=] { run(product); });
  }
  return CUBLAS_STATUS_SUCCESS;
}

}  // namespace
}  // namespace shflbw::emulator

using namespace shflbw::emulator;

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
  return queue_product(handle, {a_type, b_type, c_type}, compute,
                       {{a, {}, a_operation != CUBLAS_OP_N, m, k, lda, a_stride},
                        {b, {}, b_operation != CUBLAS_OP_N, k, n, ldb, b_stride},
                        {c, {}, false, m, n, ldc, c_stride},
                        *static_cast<const float*>(alpha),
                        *static_cast<const float*>(beta),
                        members},
                       [](const BlasProduct& product) { product(); });
}

cublasStatus_t cublasGemmBatchedEx(cublasHandle_t handle, cublasOperation_t a_operation,
                                   cublasOperation_t b_operation, int m, int n, int k,
                                   const void* alpha, const void* const a[], cudaDataType a_type,
                                   int lda, const void* const b[], cudaDataType b_type, int ldb,
                                   const void* beta, void* const c[], cudaDataType c_type, int ldc,
                                   int members, cublasComputeType_t compute,
                                   cublasGemmAlgo_t /*algo*/) {
  const auto run_each = [=](BlasProduct product) {
    const auto address = [&](const void* const* list, int member, int leading) {
      require_device_range(static_cast<const void*>(list + member), 8, 8, "cuBLAS's list");
      const int alignment = compute == CUBLAS_COMPUTE_32F ? 4 * std::gcd(leading, 4) : 16;
      require_device_range(list[member], 0, alignment, "a matrix in cuBLAS's list");
      return list[member];
    };
    for (int member = 0; member < members; ++member) {
      product.a.data = address(a, member, lda);
      product.b.data = address(b, member, ldb);
      product.c.data = address(c, member, ldc);
      product();
    }
  };
  return queue_product(handle, {a_type, b_type, c_type}, compute,
                       {{nullptr, {}, a_operation != CUBLAS_OP_N, m, k, lda, 0},
                        {nullptr, {}, b_operation != CUBLAS_OP_N, k, n, ldb, 0},
                        {nullptr, {}, false, m, n, ldc, 0},
                        *static_cast<const float*>(alpha),
                        *static_cast<const float*>(beta),
                        std::min(members, 1)},
                       run_each);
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
