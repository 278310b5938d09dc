// Stands in for cuDNN's convolutions on NHWC tensors, with its refusals. Its ranking is awkward on
// purpose: the entries that a caller has to pass over come first, and then one that fails to run.

#include <array>
#include <cstring>
#include <vector>

#include <cudnn.h>

#include "device_memory.h"
#include "elements.h"
#include "emulator.h"
#include "stream.h"

namespace shflbw::emulator {

/// Stored as [n, h, w, c]. For filters those are K, R, S and C.
struct DnnArray {
  cudnnDataType_t type = CUDNN_DATA_FLOAT;
  int n = 0;
  int c = 0;
  int h = 0;
  int w = 0;

  int64_t size() const { return int64_t{n} * c * h * w; }
  int64_t index(int64_t image, int y, int x) const { return ((image * h + y) * w + x) * c; }
  DType dtype() const {
    if (type == CUDNN_DATA_FLOAT) return DType::kF32;
    return type == CUDNN_DATA_HALF ? DType::kF16 : DType::kBF16;
  }
  bool operator==(const DnnArray&) const = default;
};

}  // namespace shflbw::emulator

// NOLINTBEGIN(readability-identifier-naming)
struct cudnnContext {
  cudaStream_t stream = nullptr;
};
struct cudnnTensorStruct : shflbw::emulator::DnnArray {};
struct cudnnFilterStruct : shflbw::emulator::DnnArray {};
struct cudnnConvolutionStruct {
  std::array<int, 2> padding{};
  std::array<int, 2> stride{};
  bool flips = false;
  cudnnMathType_t math = CUDNN_DEFAULT_MATH;
};
struct cudnnActivationStruct {
  cudnnActivationMode_t mode = CUDNN_ACTIVATION_SIGMOID;
  cudnnNanPropagation_t nans = CUDNN_NOT_PROPAGATE_NAN;
};
// NOLINTEND(readability-identifier-naming)

namespace shflbw::emulator {
namespace {

constexpr int kUnrepeatableAlgorithm = 0;
constexpr int kUsableAlgorithm = 1;
constexpr int kFailingAlgorithm = 2;
constexpr int kGreedyAlgorithm = 3;
/// It is ranked and sized as if it were fine.
constexpr int kDeceptiveAlgorithm = 4;

/// Indexes the three tensors of a convolution.
enum DnnRole : uint8_t { kImages, kFilters, kProduct };

cudnnStatus_t set_array(DnnArray& array, cudnnTensorFormat_t format, const DnnArray& value) {
  if (value.n <= 0 || value.c <= 0 || value.h <= 0 || value.w <= 0) return CUDNN_STATUS_BAD_PARAM;
  const bool is_floating = value.type == CUDNN_DATA_FLOAT || value.type == CUDNN_DATA_HALF ||
                           value.type == CUDNN_DATA_BFLOAT16;
  if (format != CUDNN_TENSOR_NHWC || !is_floating || value.size() > INT32_MAX) {
    return CUDNN_STATUS_NOT_SUPPORTED;
  }
  array = value;
  return CUDNN_STATUS_SUCCESS;
}

std::vector<float> read_array(const DnnArray& array, const void* data, int bits = kF32Bits) {
  require_device_range(data, array.size() * size_of(array.dtype()), 16, "a cuDNN operand");
  std::vector<float> values(array.size());
  for (int64_t i = 0; i < array.size(); ++i) {
    values[i] = truncated(load_element(data, array.dtype(), i), bits);
  }
  return values;
}

struct DnnCall {
  int algorithm;
  void* workspace;
  size_t workspace_bytes;
  const void* alpha;
  const void* beta;
  /// By role.
  std::array<const void*, 3> data;
  DnnRole result;
  /// Of the fused call, where beta scales the residual.
  const void* residual = nullptr;
  const void* bias = nullptr;
  bool has_relu = false;
};

class DnnProblem {
 public:
  DnnProblem(cudnnHandle_t handle, const DnnArray* x, const DnnArray* w,
             const cudnnConvolutionStruct* window, const DnnArray* y)
      : stream_(handle->stream), arrays_{*x, *w, *y}, window_(*window) {}

  template <class Ranked>
  cudnnStatus_t rank(int wanted, int* count, Ranked* ranking) const {
    if (const cudnnStatus_t status = validate(); status != CUDNN_STATUS_SUCCESS) return status;
    ++counters().cudnn_rankings;
    *count = 0;
    for (const int algorithm : {kFailingAlgorithm, kUnrepeatableAlgorithm, kGreedyAlgorithm,
                                kDeceptiveAlgorithm, kUsableAlgorithm}) {
      if (*count == wanted) break;
      Ranked& entry = ranking[(*count)++] = {};
      entry.algo = static_cast<decltype(entry.algo)>(algorithm);
      entry.status =
          algorithm == kFailingAlgorithm ? CUDNN_STATUS_NOT_SUPPORTED : CUDNN_STATUS_SUCCESS;
      entry.determinism =
          algorithm == kUnrepeatableAlgorithm ? CUDNN_NON_DETERMINISTIC : CUDNN_DETERMINISTIC;
      entry.mathType = CUDNN_TENSOR_OP_MATH;
    }
    return CUDNN_STATUS_SUCCESS;
  }

  cudnnStatus_t size_workspace(int algorithm, size_t* bytes) const {
    // It depends on the shapes and on the math type, as the real one does.
    *bytes = algorithm == kGreedyAlgorithm
                 ? size_t{1} << 40
                 : arrays_[kProduct].size() + (window_.math == CUDNN_TENSOR_OP_MATH ? 512 : 0);
    return validate();
  }

  cudnnStatus_t run(const DnnCall& call) const {
    size_t needed = 0;
    const cudnnStatus_t status = size_workspace(call.algorithm, &needed);
    if (status != CUDNN_STATUS_SUCCESS) return status;
    if (call.algorithm == kDeceptiveAlgorithm) {
      ++counters().cudnn_failed_calls;
      return CUDNN_STATUS_EXECUTION_FAILED;
    }
    if (call.algorithm != kUsableAlgorithm) {
      fault("cuDNN's algorithm {} should have been passed over", call.algorithm);
    }
    if (call.workspace_bytes < needed) return CUDNN_STATUS_BAD_PARAM;
    enqueue([problem = *this, call, alpha = *static_cast<const float*>(call.alpha),
             beta = *static_cast<const float*>(call.beta)] { problem.execute(call, alpha, beta); });
    return CUDNN_STATUS_SUCCESS;
  }

 private:
  cudnnStatus_t validate() const {
    const auto& [x, w, y] = arrays_;
    if (!is_known_stream(stream_) || x.size() == 0 || window_.stride[0] == 0 || x.c != w.c ||
        y.c != w.n || y.n != x.n || x.type != w.type || x.type != y.type ||
        y.h != 1 + (x.h + 2 * window_.padding[0] - w.h) / window_.stride[0] ||
        y.w != 1 + (x.w + 2 * window_.padding[1] - w.w) / window_.stride[1]) {
      return CUDNN_STATUS_BAD_PARAM;
    }
    const bool lacks_type = x.type == CUDNN_DATA_BFLOAT16 && settings().architecture < 80;
    return lacks_type ? CUDNN_STATUS_NOT_SUPPORTED_ARCH_MISMATCH : CUDNN_STATUS_SUCCESS;
  }

  /// visit(indices by role) for each multiplication of the forward pass.
  template <class Visit>
  void for_each_term(Visit visit) const {
    const auto& [x, w, y] = arrays_;
    for (int64_t pixel = 0; pixel < y.size() / y.c; ++pixel) {
      for (int tap = 0; tap < w.h * w.w; ++tap) {
        const int row = static_cast<int>(pixel / y.w % y.h) * window_.stride[0] -
                        window_.padding[0] + tap / w.w;
        const int column =
            static_cast<int>(pixel % y.w) * window_.stride[1] - window_.padding[1] + tap % w.w;
        if (row < 0 || row >= x.h || column < 0 || column >= x.w) continue;
        const int64_t source = x.index(pixel / y.w / y.h, row, column);
        const int stored = window_.flips ? w.h * w.w - 1 - tap : tap;
        for (int k = 0; k < y.c; ++k) {
          const int64_t filter = w.index(k, stored / w.w, stored % w.w);
          for (int c = 0; c < x.c; ++c) visit({source + c, filter + c, pixel * y.c + k});
        }
      }
    }
  }

  void execute(const DnnCall& call, float alpha, float beta) const {
    require_device_range(call.workspace, static_cast<int64_t>(call.workspace_bytes), 16,
                         "cuDNN's workspace");
    std::memset(call.workspace, 0x55, call.workspace_bytes);
    const bool uses_tf32 = settings().architecture >= 80 && window_.math != CUDNN_FMA_MATH;
    const int bits = uses_tf32 ? kTf32Bits : kF32Bits;
    const int first = (call.result + 1) % 3;
    const int second = (call.result + 2) % 3;
    const std::vector<float> a = read_array(arrays_[first], call.data[first], bits);
    const std::vector<float> b = read_array(arrays_[second], call.data[second], bits);
    const DnnArray& array = arrays_[call.result];
    std::vector<float> sums(array.size());
    for_each_term([&](const std::array<int64_t, 3>& at) {
      sums[at[call.result]] += a[at[first]] * b[at[second]];
    });

    void* result = const_cast<void*>(call.data[call.result]);
    const bool is_fused = call.bias != nullptr;
    const std::vector<float> added = read_array(array, is_fused ? call.residual : result);
    const std::vector<float> bias =
        is_fused ? read_array({array.type, 1, array.c, 1, 1}, call.bias) : std::vector<float>();
    for (int64_t i = 0; i < array.size(); ++i) {
      float value = alpha * sums[i] + (beta == 0 && !is_fused ? 0 : beta * added[i]);
      if (is_fused) value += bias[i % array.c];
      if (call.has_relu) value = std::max(value, 0.F);
      store_element(result, array.dtype(), i, value);
    }
  }

  cudaStream_t stream_;
  std::array<DnnArray, 3> arrays_;
  cudnnConvolutionStruct window_;
};

template <class Object>
cudnnStatus_t create_object(Object** object) {
  *object = new Object;
  return CUDNN_STATUS_SUCCESS;
}

template <class Object>
cudnnStatus_t destroy_object(Object* object) {
  delete object;
  return CUDNN_STATUS_SUCCESS;
}

}  // namespace
}  // namespace shflbw::emulator

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
using namespace shflbw::emulator;
using Images = cudnnTensorDescriptor_t;
using Filters = cudnnFilterDescriptor_t;
using Window = cudnnConvolutionDescriptor_t;

const char* cudnnGetErrorString(cudnnStatus_t status) {
  return status == CUDNN_STATUS_BAD_PARAM ? "CUDNN_STATUS_BAD_PARAM" : "CUDNN_STATUS_NOT_SUPPORTED";
}

cudnnStatus_t cudnnCreate(cudnnHandle_t* handle) {
  return create_object(handle);
}
cudnnStatus_t cudnnCreateTensorDescriptor(Images* images) {
  return create_object(images);
}
cudnnStatus_t cudnnCreateFilterDescriptor(Filters* filters) {
  return create_object(filters);
}
cudnnStatus_t cudnnCreateConvolutionDescriptor(Window* window) {
  return create_object(window);
}
cudnnStatus_t cudnnCreateActivationDescriptor(cudnnActivationDescriptor_t* activation) {
  return create_object(activation);
}
cudnnStatus_t cudnnDestroyTensorDescriptor(Images images) {
  return destroy_object(images);
}
cudnnStatus_t cudnnDestroyFilterDescriptor(Filters filters) {
  return destroy_object(filters);
}
cudnnStatus_t cudnnDestroyConvolutionDescriptor(Window window) {
  return destroy_object(window);
}
cudnnStatus_t cudnnDestroyActivationDescriptor(cudnnActivationDescriptor_t activation) {
  return destroy_object(activation);
}

cudnnStatus_t cudnnSetStream(cudnnHandle_t handle, cudaStream_t stream) {
  handle->stream = stream;
  return CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnSetTensor4dDescriptor(Images images, cudnnTensorFormat_t format,
                                         cudnnDataType_t type, int n, int c, int h, int w) {
  return set_array(*images, format, {type, n, c, h, w});
}

cudnnStatus_t cudnnSetFilter4dDescriptor(Filters filters, cudnnDataType_t type,
                                         cudnnTensorFormat_t format, int k, int c, int h, int w) {
  return set_array(*filters, format, {type, k, c, h, w});
}

cudnnStatus_t cudnnSetConvolution2dDescriptor(Window window, int pad_h, int pad_w, int u, int v,
                                              int dilation_h, int dilation_w,
                                              cudnnConvolutionMode_t mode,
                                              cudnnDataType_t compute) {
  if (pad_h < 0 || pad_w < 0 || u <= 0 || v <= 0 || dilation_h <= 0 || dilation_w <= 0) {
    return CUDNN_STATUS_BAD_PARAM;
  }
  if (dilation_h > 1 || dilation_w > 1 || compute != CUDNN_DATA_FLOAT) {
    return CUDNN_STATUS_NOT_SUPPORTED;
  }
  *window = {{pad_h, pad_w}, {u, v}, mode == CUDNN_CONVOLUTION};
  return CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnSetConvolutionMathType(Window window, cudnnMathType_t math) {
  window->math = math;
  return CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnSetActivationDescriptor(cudnnActivationDescriptor_t activation,
                                           cudnnActivationMode_t mode, cudnnNanPropagation_t nans,
                                           double /*ceiling*/) {
  *activation = {mode, nans};
  return CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnGetConvolutionForwardAlgorithm_v7(cudnnHandle_t handle, Images x, Filters w,
                                                     Window window, Images y, int wanted,
                                                     int* count,
                                                     cudnnConvolutionFwdAlgoPerf_t* ranking) {
  return DnnProblem(handle, x, w, window, y).rank(wanted, count, ranking);
}

cudnnStatus_t cudnnFindConvolutionForwardAlgorithm(cudnnHandle_t handle, Images x, Filters w,
                                                   Window window, Images y, int wanted, int* count,
                                                   cudnnConvolutionFwdAlgoPerf_t* ranking) {
  ++counters().cudnn_timed_rankings;
  return DnnProblem(handle, x, w, window, y).rank(wanted, count, ranking);
}

cudnnStatus_t cudnnGetConvolutionBackwardDataAlgorithm_v7(
    cudnnHandle_t handle, Filters w, Images dy, Window window, Images dx, int wanted, int* count,
    cudnnConvolutionBwdDataAlgoPerf_t* ranking) {
  return DnnProblem(handle, dx, w, window, dy).rank(wanted, count, ranking);
}

cudnnStatus_t cudnnGetConvolutionBackwardFilterAlgorithm_v7(
    cudnnHandle_t handle, Images x, Images dy, Window window, Filters dw, int wanted, int* count,
    cudnnConvolutionBwdFilterAlgoPerf_t* ranking) {
  return DnnProblem(handle, x, dw, window, dy).rank(wanted, count, ranking);
}

cudnnStatus_t cudnnGetConvolutionForwardWorkspaceSize(cudnnHandle_t handle, Images x, Filters w,
                                                      Window window, Images y,
                                                      cudnnConvolutionFwdAlgo_t algorithm,
                                                      size_t* bytes) {
  return DnnProblem(handle, x, w, window, y).size_workspace(algorithm, bytes);
}

cudnnStatus_t cudnnGetConvolutionBackwardDataWorkspaceSize(cudnnHandle_t handle, Filters w,
                                                           Images dy, Window window, Images dx,
                                                           cudnnConvolutionBwdDataAlgo_t algorithm,
                                                           size_t* bytes) {
  return DnnProblem(handle, dx, w, window, dy).size_workspace(algorithm, bytes);
}

cudnnStatus_t cudnnGetConvolutionBackwardFilterWorkspaceSize(
    cudnnHandle_t handle, Images x, Images dy, Window window, Filters dw,
    cudnnConvolutionBwdFilterAlgo_t algorithm, size_t* bytes) {
  return DnnProblem(handle, x, dw, window, dy).size_workspace(algorithm, bytes);
}

cudnnStatus_t cudnnConvolutionForward(cudnnHandle_t handle, const void* alpha, Images x,
                                      const void* x_data, Filters w, const void* w_data,
                                      Window window, cudnnConvolutionFwdAlgo_t algorithm,
                                      void* workspace, size_t bytes, const void* beta, Images y,
                                      void* y_data) {
  return DnnProblem(handle, x, w, window, y)
      .run({algorithm, workspace, bytes, alpha, beta, {x_data, w_data, y_data}, kProduct});
}

cudnnStatus_t cudnnConvolutionBackwardData(cudnnHandle_t handle, const void* alpha, Filters w,
                                           const void* w_data, Images dy, const void* dy_data,
                                           Window window, cudnnConvolutionBwdDataAlgo_t algorithm,
                                           void* workspace, size_t bytes, const void* beta,
                                           Images dx, void* dx_data) {
  return DnnProblem(handle, dx, w, window, dy)
      .run({algorithm, workspace, bytes, alpha, beta, {dx_data, w_data, dy_data}, kImages});
}

cudnnStatus_t cudnnConvolutionBackwardFilter(cudnnHandle_t handle, const void* alpha, Images x,
                                             const void* x_data, Images dy, const void* dy_data,
                                             Window window,
                                             cudnnConvolutionBwdFilterAlgo_t algorithm,
                                             void* workspace, size_t bytes, const void* beta,
                                             Filters dw, void* dw_data) {
  return DnnProblem(handle, x, dw, window, dy)
      .run({algorithm, workspace, bytes, alpha, beta, {x_data, dw_data, dy_data}, kFilters});
}

cudnnStatus_t cudnnConvolutionBiasActivationForward(
    cudnnHandle_t handle, const void* alpha, Images x, const void* x_data, Filters w,
    const void* w_data, Window window, cudnnConvolutionFwdAlgo_t algorithm, void* workspace,
    size_t bytes, const void* z_scale, Images z, const void* z_data, Images bias,
    const void* bias_data, cudnnActivationDescriptor_t activation, Images y, void* y_data) {
  if (z_data == nullptr || bias_data == nullptr || !(DnnArray(*z) == DnnArray(*y)) ||
      !(DnnArray(*bias) == DnnArray{y->type, 1, y->c, 1, 1})) {
    return CUDNN_STATUS_BAD_PARAM;
  }
  const bool has_relu = activation->mode == CUDNN_ACTIVATION_RELU;
  const bool is_identity = activation->mode == CUDNN_ACTIVATION_IDENTITY &&
                           algorithm == CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_PRECOMP_GEMM;
  if (!settings().libraries_fuse || !(has_relu || is_identity) ||
      activation->nans != CUDNN_NOT_PROPAGATE_NAN || y->type == CUDNN_DATA_BFLOAT16) {
    return CUDNN_STATUS_NOT_SUPPORTED_GRAPH_PATTERN;
  }
  ++counters().cudnn_fused_calls;
  return DnnProblem(handle, x, w, window, y)
      .run({algorithm,
            workspace,
            bytes,
            alpha,
            z_scale,
            {x_data, w_data, y_data},
            kProduct,
            z_data,
            bias_data,
            has_relu});
}

// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
