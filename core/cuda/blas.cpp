// cuBLAS is column-major, where a row-major matrix is its own transpose. So c = a * b is asked for
// as c' = b' * a': the operands change places and keep their flags.

#include <algorithm>
#include <array>
#include <map>
#include <mutex>
#include <numeric>
#include <tuple>
#include <vector>

#include <cublasLt.h>
#include <cublas_v2.h>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/blas.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/kernels/cuda/runtime.h>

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
  const DType type = tensor.layout().type;
  if (type == DType::kF32) return CUDA_R_32F;
  return type == DType::kF16 ? CUDA_R_16F : CUDA_R_16BF;
}

cublasComputeType_t training_compute_type() {
  using enum GpuPrecision::Training;
  const GpuPrecision::Training math = gpu_precision().training;
  if (math == kF32 || device_architecture() < 80) return CUBLAS_COMPUTE_32F;
  return math == kTf32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F_FAST_16BF;
}

/// cuBLAS cannot see listed addresses, and may load as widely as the leading dimension allows. So
/// each matrix must be as well aligned as its rows, which holds if a head's width is a multiple
/// of 4.
bool may_be_listed(const MatrixView& matrix) {
  const int64_t floats = std::gcd(matrix.leading, 4);
  return reinterpret_cast<uintptr_t>(matrix.data) % (floats * sizeof(float)) == 0 &&
         matrix.outer_stride % floats == 0 && matrix.inner_stride % floats == 0;
}

/// The addresses of a two-level batch: all of b's matrices, then a's, then c's.
std::vector<int64_t> member_addresses(const Gemm& product) {
  std::vector<int64_t> addresses;
  for (const MatrixView& matrix : {product.b, product.a, product.c}) {
    for (int64_t outer = 0; outer < product.outer_count; ++outer) {
      for (int64_t inner = 0; inner < product.inner_count; ++inner) {
        addresses.push_back(reinterpret_cast<intptr_t>(matrix.data + outer * matrix.outer_stride +
                                                       inner * matrix.inner_stride));
      }
    }
  }
  return addresses;
}

template <class Object>
using LtObject = std::unique_ptr<Object, cublasStatus_t (*)(Object*)>;

/// create(&object, arguments...)
template <class Object, class Create, class... Arguments>
LtObject<Object> make_lt_object(cublasStatus_t (*destroy)(Object*), Create create,
                                Arguments... arguments) {
  Object* object = nullptr;
  check_blas(create(&object, arguments...), "creating a cuBLASLt descriptor");
  return {object, destroy};
}

cublasLtHandle_t lt_handle() {
  stream();  // The handle belongs to the calling thread's GPU.
  static cublasLtContext* const handle = [] {
    cublasLtHandle_t created = nullptr;
    check_blas(cublasLtCreate(&created), "cublasLtCreate");
    return created;
  }();
  return handle;
}

/// cuBLASLt's descriptors and algorithm for one shape and epilogue.
class FusedPlan {
 public:
  FusedPlan(const FusedProduct& product, cublasLtEpilogue_t epilogue)
      : weight_(describe(product.weight)),
        input_(describe(product.input)),
        output_(describe(product.output)) {
    set(CUBLASLT_MATMUL_DESC_TRANSA, CUBLAS_OP_T);
    set(CUBLASLT_MATMUL_DESC_EPILOGUE, epilogue);
    set_bias(product.bias);
    const auto limits =
        make_lt_object(cublasLtMatmulPreferenceDestroy, cublasLtMatmulPreferenceCreate);
    const auto limit = [&](cublasLtMatmulPreferenceAttributes_t attribute, auto value) {
      check_blas(
          cublasLtMatmulPreferenceSetAttribute(limits.get(), attribute, &value, sizeof value),
          "cublasLtMatmulPreferenceSetAttribute");
    };
    limit(CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, uint64_t{32} << 20);
    // Otherwise a product split along k may add its parts in the output's 16-bit type.
    limit(CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK,
          uint32_t{CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE});
    int count = 0;
    const cublasStatus_t status = cublasLtMatmulAlgoGetHeuristic(
        lt_handle(), operation_.get(), weight_.get(), input_.get(), output_.get(), output_.get(),
        limits.get(), 1, &choice_, &count);
    is_supported_ =
        status == CUBLAS_STATUS_SUCCESS && count > 0 && choice_.state == CUBLAS_STATUS_SUCCESS;
  }

  bool try_run(const FusedProduct& product) {
    if (!is_supported_) return false;
    set_bias(product.bias);
    const float one = 1;
    const float beta = product.residual.defined() ? 1 : 0;
    const Tensor& added = product.residual.defined() ? product.residual : product.output;
    const Tensor workspace =
        Tensor::empty({static_cast<int64_t>(choice_.workspaceSize)}, Device::kCuda, DType::kU8);
    const cublasStatus_t status = cublasLtMatmul(
        lt_handle(), operation_.get(), &one, product.weight.raw(), weight_.get(),
        product.input.raw(), input_.get(), &beta, added.raw(), output_.get(), product.output.raw(),
        output_.get(), &choice_.algo, workspace.raw(), choice_.workspaceSize, stream());
    // cuBLAS takes over after any failure, and reports it if it has the same one.
    is_supported_ = status == CUBLAS_STATUS_SUCCESS;
    if (!is_supported_) static_cast<void>(cudaGetLastError());
    return is_supported_;
  }

 private:
  using Matrix = LtObject<cublasLtMatrixLayoutOpaque_t>;

  static Matrix describe(const Tensor& rows) {
    return make_lt_object(cublasLtMatrixLayoutDestroy, cublasLtMatrixLayoutCreate, blas_type(rows),
                          rows.dim(-1), rows.rows(), rows.dim(-1));
  }

  template <class Value>
  void set(cublasLtMatmulDescAttributes_t attribute, Value value) const {
    check_blas(cublasLtMatmulDescSetAttribute(operation_.get(), attribute,
                                              static_cast<const void*>(&value), sizeof(Value)),
               "cublasLtMatmulDescSetAttribute");
  }

  void set_bias(const Tensor& bias) const {
    if (bias.defined()) set(CUBLASLT_MATMUL_DESC_BIAS_POINTER, bias.raw());
  }

  LtObject<cublasLtMatmulDescOpaque_t> operation_ = make_lt_object(
      cublasLtMatmulDescDestroy, cublasLtMatmulDescCreate, CUBLAS_COMPUTE_32F, CUDA_R_32F);
  Matrix weight_;
  Matrix input_;
  Matrix output_;
  cublasLtMatmulHeuristicResult_t choice_{};
  bool is_supported_ = false;
};

cublasLtEpilogue_t lt_epilogue(const FusedProduct& product) {
  if (product.bias.defined()) {
    return product.has_relu ? CUBLASLT_EPILOGUE_RELU_BIAS : CUBLASLT_EPILOGUE_BIAS;
  }
  return product.has_relu ? CUBLASLT_EPILOGUE_RELU : CUBLASLT_EPILOGUE_DEFAULT;
}

}  // namespace

bool try_fused_product(const FusedProduct& product) {
  // The algorithms are chosen for addresses that are multiples of 256, which only a slice lacks.
  if (reinterpret_cast<uintptr_t>(product.residual.raw()) % 256 != 0) return false;
  using Key = std::tuple<Shape, int64_t, cudaDataType, cudaDataType, cublasLtEpilogue_t>;
  // Never destroyed, like the back end.
  static auto& plans = *new std::map<Key, FusedPlan>;
  static std::mutex mutex;
  const cublasLtEpilogue_t epilogue = lt_epilogue(product);
  const Key key{product.weight.shape(), product.input.rows(), blas_type(product.input),
                blas_type(product.output), epilogue};
  const std::lock_guard lock(mutex);
  return plans.try_emplace(key, product, epilogue).first->second.try_run(product);
}

void gemm(const Gemm& product) {
  const int members = blas_extent(product.outer_count * product.inner_count);
  if (product.m == 0 || product.n == 0 || members == 0) return;
  const MatrixView& a = product.a;
  const MatrixView& b = product.b;
  const MatrixView& c = product.c;
  const int m = blas_extent(product.m);
  const int n = blas_extent(product.n);
  const int k = blas_extent(product.k);
  const float beta = product.accumulate ? 1 : 0;
  const cublasComputeType_t compute = training_compute_type();
  if (members == 1) {
    check_blas(
        cublasGemmEx(blas_handle(), blas_operation(b), blas_operation(a), n, m, k, &product.scale,
                     b.data, CUDA_R_32F, blas_leading(b), a.data, CUDA_R_32F, blas_leading(a),
                     &beta, c.data, CUDA_R_32F, blas_leading(c), compute, CUBLAS_GEMM_DEFAULT),
        "cublasGemmEx");
  } else if (product.inner_count == 1 || !std::ranges::all_of(std::array{a, b, c}, may_be_listed)) {
    for (int64_t i = 0; i < product.inner_count; ++i) {
      check_blas(
          cublasGemmStridedBatchedEx(
              blas_handle(), blas_operation(b), blas_operation(a), n, m, k, &product.scale,
              b.data + i * b.inner_stride, CUDA_R_32F, blas_leading(b), b.outer_stride,
              a.data + i * a.inner_stride, CUDA_R_32F, blas_leading(a), a.outer_stride, &beta,
              c.data + i * c.inner_stride, CUDA_R_32F, blas_leading(c), c.outer_stride,
              blas_extent(product.outer_count), compute, CUBLAS_GEMM_DEFAULT),
          "cublasGemmStridedBatchedEx");
    }
  } else {
    // No single stride leads through sentences and heads, so cuBLAS gets each matrix's address. On
    // tensor cores it takes those to be multiples of 16.
    const std::vector<int64_t> addresses = member_addresses(product);
    const bool is_aligned = std::ranges::all_of(addresses, [](int64_t at) { return at % 16 == 0; });
    const Tensor table = Tensor::from(addresses, {3, members}, Device::kCuda);
    const auto list = [&](int64_t i) {
      return static_cast<void* const*>(table.raw()) + i * members;
    };
    check_blas(cublasGemmBatchedEx(blas_handle(), blas_operation(b), blas_operation(a), n, m, k,
                                   &product.scale, list(0), CUDA_R_32F, blas_leading(b), list(1),
                                   CUDA_R_32F, blas_leading(a), &beta, list(2), CUDA_R_32F,
                                   blas_leading(c), members,
                                   is_aligned ? compute : CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT),
               "cublasGemmBatchedEx");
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
