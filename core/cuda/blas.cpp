// cuBLAS is column-major, where a row-major matrix is its own transpose. So c = a * b is asked for
// as c' = b' * a': the operands change places and keep their flags.

#include <algorithm>

#include <cublas_v2.h>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/blas.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/cuda/runtime.h>
#include <shflbw/core/gpu_precision.h>

namespace shflbw::cuda {
namespace {

void check_blas(cublasStatus_t status, const char* what) {
  if (status == CUBLAS_STATUS_SUCCESS) return;
  throw std::runtime_error(fmt::format("{} failed: {}", what, cublasGetStatusString(status)));
}

cublasHandle_t blas_handle() {
  CUstream_st* const queue = stream();
  static cublasContext* const handle = [&] {
    cublasHandle_t created = nullptr;
    check_blas(cublasCreate(&created), "cublasCreate");
    check_blas(cublasSetStream(created, queue), "cublasSetStream");
    // Otherwise a product split along k may add its parts in the output's 16-bit type.
    check_blas(cublasSetMathMode(created, CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION),
               "cublasSetMathMode");
    return created;
  }();
  return handle;
}

int blas_extent(int64_t extent) {
  require(extent <= INT32_MAX, "an extent of {} is too large for cuBLAS", extent);
  return static_cast<int>(extent);
}

int blas_leading(const MatrixView& matrix) {
  return blas_extent(std::max<int64_t>(matrix.leading, 1));
}

cublasOperation_t blas_operation(const MatrixView& matrix) {
  return matrix.transposed ? CUBLAS_OP_T : CUBLAS_OP_N;
}

cudaDataType blas_type(const Tensor& tensor) {
  const DType type = layout_of(tensor).type;
  if (type == DType::kF32) return CUDA_R_32F;
  return type == DType::kF16 ? CUDA_R_16F : CUDA_R_16BF;
}

cublasComputeType_t training_compute_type() {
  using enum GpuPrecision::Training;
  const GpuPrecision::Training math = gpu_precision().training;
  if (math == kF32 || device_architecture() < 80) return CUBLAS_COMPUTE_32F;
  return math == kTf32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F_FAST_16BF;
}

}  // namespace

void gemm(const Gemm& product) {
  if (product.m == 0 || product.n == 0 || product.outer_count == 0) return;
  const MatrixView& a = product.a;
  const MatrixView& b = product.b;
  const MatrixView& c = product.c;
  const int m = blas_extent(product.m);
  const int n = blas_extent(product.n);
  const int k = blas_extent(product.k);
  const float beta = product.accumulate ? 1 : 0;
  const cublasComputeType_t compute = training_compute_type();
  // cuBLAS has one level of batch, which goes to the sentences: there are more of them than heads.
  for (int64_t inner = 0; inner < product.inner_count; ++inner) {
    const float* a_data = a.data + inner * a.inner_stride;
    const float* b_data = b.data + inner * b.inner_stride;
    float* c_data = c.data + inner * c.inner_stride;
    if (product.outer_count == 1) {
      check_blas(
          cublasGemmEx(blas_handle(), blas_operation(b), blas_operation(a), n, m, k, &product.scale,
                       b_data, CUDA_R_32F, blas_leading(b), a_data, CUDA_R_32F, blas_leading(a),
                       &beta, c_data, CUDA_R_32F, blas_leading(c), compute, CUBLAS_GEMM_DEFAULT),
          "cublasGemmEx");
    } else {
      check_blas(
          cublasGemmStridedBatchedEx(
              blas_handle(), blas_operation(b), blas_operation(a), n, m, k, &product.scale, b_data,
              CUDA_R_32F, blas_leading(b), b.outer_stride, a_data, CUDA_R_32F, blas_leading(a),
              a.outer_stride, &beta, c_data, CUDA_R_32F, blas_leading(c), c.outer_stride,
              blas_extent(product.outer_count), compute, CUBLAS_GEMM_DEFAULT),
          "cublasGemmStridedBatchedEx");
    }
  }
}

void multiply_halves(const Tensor& input, const Tensor& weight, const Tensor& output) {
  const int outputs = blas_extent(output.dim(-1));
  const int features = blas_extent(input.dim(-1));
  const float one = 1;
  const float zero = 0;
  check_blas(
      cublasGemmEx(blas_handle(), CUBLAS_OP_T, CUBLAS_OP_N, outputs, blas_extent(input.rows()),
                   features, &one, weight.raw(), blas_type(weight), features, input.raw(),
                   blas_type(input), features, &zero, output.raw(), blas_type(output), outputs,
                   CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT),
      "cublasGemmEx");
}

}  // namespace shflbw::cuda
