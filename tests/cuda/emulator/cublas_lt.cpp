// Stands in for cuBLASLt's product with an epilogue, with its refusals.

#include <cstring>

#include <cublasLt.h>

#include "blas_product.h"
#include "stream.h"

struct cublasLtContext {};  // NOLINT(readability-identifier-naming)

namespace shflbw::emulator {
namespace {

constexpr size_t kLtWorkspaceBytes = 1000;
/// The default of the preferences for the least alignment.
constexpr uintptr_t kLtAlignment = 256;

struct LtMatrix : cublasLtMatrixLayoutOpaque_t {
  cudaDataType type;
  int64_t rows;
  int64_t columns;
  int64_t leading;

  BlasMatrix over(const void* address, bool is_transposed = false) const {
    return {
        address, {}, is_transposed, is_transposed ? columns : rows, is_transposed ? rows : columns,
        leading, 0};
  }
};

struct LtOperation : cublasLtMatmulDescOpaque_t {
  cublasComputeType_t compute;
  int32_t transposes_a = CUBLAS_OP_N;
  uint32_t epilogue = CUBLASLT_EPILOGUE_DEFAULT;
  const void* bias = nullptr;
};

struct LtLimits : cublasLtMatmulPreferenceOpaque_t {
  uint64_t workspace_bytes = 0;
  uint32_t reductions = CUBLASLT_REDUCTION_SCHEME_MASK;
};

template <class Value>
cublasStatus_t set_lt_value(Value& value, const void* source, size_t bytes) {
  if (source == nullptr || bytes != sizeof(Value)) return CUBLAS_STATUS_INVALID_VALUE;
  std::memcpy(static_cast<void*>(&value), source, bytes);
  return CUBLAS_STATUS_SUCCESS;
}

/// Fills in all but the addresses and the factors.
cublasStatus_t describe_lt_product(cublasLtMatmulDesc_t description,
                                   const std::array<cublasLtMatrixLayout_t, 4>& layouts,
                                   BlasProduct& product) {
  const auto& operation = *static_cast<LtOperation*>(description);
  const auto matrix = [&](int i) { return *static_cast<LtMatrix*>(layouts.at(i)); };
  const LtMatrix c = matrix(2);
  const LtMatrix d = matrix(3);
  product = {matrix(0).over(nullptr, operation.transposes_a != CUBLAS_OP_N),
             matrix(1).over(nullptr),
             d.over(nullptr),
             1,
             0,
             1};
  const bool has_bias = (operation.epilogue & CUBLASLT_EPILOGUE_BIAS) != 0;
  if (!product.is_valid() || product.a.columns != product.b.rows || product.a.rows != d.rows ||
      product.b.columns != d.columns || c.rows != d.rows || c.columns != d.columns ||
      (has_bias && operation.bias == nullptr)) {
    return CUBLAS_STATUS_INVALID_VALUE;
  }
  product.bias = has_bias ? operation.bias : nullptr;
  product.has_relu = (operation.epilogue & CUBLASLT_EPILOGUE_RELU) != 0;
  const bool is_supported =
      product.set_types({matrix(0).type, matrix(1).type, d.type}, operation.compute) &&
      c.type == d.type && c.leading == d.leading && settings().libraries_fuse &&
      operation.epilogue <= CUBLASLT_EPILOGUE_RELU_BIAS;
  return is_supported ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_NOT_SUPPORTED;
}

}  // namespace
}  // namespace shflbw::emulator

using namespace shflbw::emulator;

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)

cublasStatus_t cublasLtCreate(cublasLtHandle_t* handle) {
  *handle = new cublasLtContext;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatrixLayoutCreate(cublasLtMatrixLayout_t* layout, cudaDataType type,
                                          uint64_t rows, uint64_t columns, int64_t leading) {
  *layout =
      new LtMatrix{{}, type, static_cast<int64_t>(rows), static_cast<int64_t>(columns), leading};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulDescCreate(cublasLtMatmulDesc_t* operation,
                                        cublasComputeType_t compute, cudaDataType_t scale) {
  if (scale != CUDA_R_32F) return CUBLAS_STATUS_INVALID_VALUE;
  *operation = new LtOperation{{}, compute};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulPreferenceCreate(cublasLtMatmulPreference_t* limits) {
  *limits = new LtLimits{};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatrixLayoutDestroy(cublasLtMatrixLayout_t layout) {
  delete static_cast<LtMatrix*>(layout);
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulDescDestroy(cublasLtMatmulDesc_t operation) {
  delete static_cast<LtOperation*>(operation);
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulPreferenceDestroy(cublasLtMatmulPreference_t limits) {
  delete static_cast<LtLimits*>(limits);
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulDescSetAttribute(cublasLtMatmulDesc_t description,
                                              cublasLtMatmulDescAttributes_t attribute,
                                              const void* value, size_t bytes) {
  auto& operation = *static_cast<LtOperation*>(description);
  if (attribute == CUBLASLT_MATMUL_DESC_TRANSA)
    return set_lt_value(operation.transposes_a, value, bytes);
  if (attribute == CUBLASLT_MATMUL_DESC_EPILOGUE)
    return set_lt_value(operation.epilogue, value, bytes);
  if (attribute == CUBLASLT_MATMUL_DESC_BIAS_POINTER)
    return set_lt_value(operation.bias, value, bytes);
  return CUBLAS_STATUS_INVALID_VALUE;
}

cublasStatus_t cublasLtMatmulPreferenceSetAttribute(cublasLtMatmulPreference_t preference,
                                                    cublasLtMatmulPreferenceAttributes_t attribute,
                                                    const void* value, size_t bytes) {
  auto& limits = *static_cast<LtLimits*>(preference);
  if (attribute == CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES)
    return set_lt_value(limits.workspace_bytes, value, bytes);
  if (attribute == CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK)
    return set_lt_value(limits.reductions, value, bytes);
  return CUBLAS_STATUS_INVALID_VALUE;
}

cublasStatus_t cublasLtMatmulAlgoGetHeuristic(cublasLtHandle_t handle,
                                              cublasLtMatmulDesc_t operation,
                                              cublasLtMatrixLayout_t a, cublasLtMatrixLayout_t b,
                                              cublasLtMatrixLayout_t c, cublasLtMatrixLayout_t d,
                                              cublasLtMatmulPreference_t preference, int wanted,
                                              cublasLtMatmulHeuristicResult_t results[],
                                              int* count) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  if (wanted < 1) return CUBLAS_STATUS_INVALID_VALUE;
  const auto& limits = *static_cast<LtLimits*>(preference);
  if ((limits.reductions & ~CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE) != 0) {
    fault("cuBLASLt is allowed to add partial sums in 16 bits");
  }
  BlasProduct product{};
  const cublasStatus_t status = describe_lt_product(operation, {a, b, c, d}, product);
  if (status == CUBLAS_STATUS_INVALID_VALUE) fault("cuBLASLt's descriptors do not fit each other");
  *count = status == CUBLAS_STATUS_SUCCESS ? 1 : 0;
  results[0] = {.workspaceSize = std::min(kLtWorkspaceBytes, limits.workspace_bytes),
                .state = status};
  return status;
}

cublasStatus_t cublasLtMatmul(cublasLtHandle_t handle, cublasLtMatmulDesc_t operation,
                              const void* alpha, const void* a, cublasLtMatrixLayout_t a_layout,
                              const void* b, cublasLtMatrixLayout_t b_layout, const void* beta,
                              const void* c, cublasLtMatrixLayout_t c_layout, void* d,
                              cublasLtMatrixLayout_t d_layout,
                              const cublasLtMatmulAlgo_t* /*algorithm*/, void* workspace,
                              size_t workspace_bytes, cudaStream_t stream) {
  if (handle == nullptr || !is_known_stream(stream)) return CUBLAS_STATUS_NOT_INITIALIZED;
  BlasProduct product{};
  const cublasStatus_t status =
      describe_lt_product(operation, {a_layout, b_layout, c_layout, d_layout}, product);
  if (status != CUBLAS_STATUS_SUCCESS) return status;
  const std::array<const void*, 6> addresses = {a, b, c, d, product.bias, workspace};
  for (const void* address : addresses) {
    if (reinterpret_cast<uintptr_t>(address) % kLtAlignment != 0)
      return CUBLAS_STATUS_INVALID_VALUE;
  }
  if (workspace_bytes < kLtWorkspaceBytes) return CUBLAS_STATUS_INVALID_VALUE;
  product.a.data = a;
  product.b.data = b;
  product.added = c;
  product.c.data = d;
  product.alpha = *static_cast<const float*>(alpha);
  product.beta = *static_cast<const float*>(beta);
  enqueue([=] {
    require_device_range(workspace, kLtWorkspaceBytes, 1, "cuBLASLt's workspace");
    std::memset(workspace, 0x55, kLtWorkspaceBytes);
    product();
  });
  return CUBLAS_STATUS_SUCCESS;
}

// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
