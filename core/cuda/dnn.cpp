#include <algorithm>
#include <array>
#include <iostream>
#include <map>
#include <mutex>
#include <tuple>
#include <vector>

#include <cudnn.h>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/dnn.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/kernels/cuda/runtime.h>

namespace shflbw::cuda {
namespace {

constexpr size_t kMostWorkspaceBytes = size_t{1} << 30;
// Scaling factors are floats for 16-bit tensors too.
constexpr float kOne = 1;
constexpr float kZero = 0;

void check_dnn(cudnnStatus_t status, const char* what) {
  if (status == CUDNN_STATUS_SUCCESS) return;
  throw std::runtime_error(fmt::format("{} failed: {}", what, cudnnGetErrorString(status)));
}

cudnnHandle_t dnn_handle() {
  CUstream_st* const queue = stream();
  static cudnnContext* const handle = [&] {
    cudnnHandle_t created = nullptr;
    check_dnn(cudnnCreate(&created), "cudnnCreate");
    check_dnn(cudnnSetStream(created, queue), "cudnnSetStream");
    return created;
  }();
  return handle;
}

template <class Object>
using Descriptor = std::unique_ptr<Object, cudnnStatus_t (*)(Object*)>;

template <class Object>
Descriptor<Object> make_descriptor(cudnnStatus_t (*create)(Object**),
                                   cudnnStatus_t (*destroy)(Object*)) {
  Object* object = nullptr;
  check_dnn(create(&object), "creating a cuDNN descriptor");
  return {object, destroy};
}

cudnnDataType_t dnn_type(DType type) {
  if (type == DType::kF32) return CUDNN_DATA_FLOAT;
  return type == DType::kF16 ? CUDNN_DATA_HALF : CUDNN_DATA_BFLOAT16;
}

/// The setter takes the extents as N, C, H, W whatever the format.
Descriptor<cudnnTensorStruct> describe_images(const Shape& shape, DType type) {
  require(element_count(shape) <= INT32_MAX,
          "images {} are too large for cuDNN; use smaller batches", shape);
  auto images = make_descriptor(cudnnCreateTensorDescriptor, cudnnDestroyTensorDescriptor);
  check_dnn(cudnnSetTensor4dDescriptor(images.get(), CUDNN_TENSOR_NHWC, dnn_type(type),
                                       static_cast<int>(shape[0]), static_cast<int>(shape[3]),
                                       static_cast<int>(shape[1]), static_cast<int>(shape[2])),
            "cudnnSetTensor4dDescriptor");
  return images;
}

Descriptor<cudnnActivationStruct> describe_activation(cudnnActivationMode_t mode) {
  auto activation =
      make_descriptor(cudnnCreateActivationDescriptor, cudnnDestroyActivationDescriptor);
  // As in PyTorch and ONNX Runtime: the fused call may refuse CUDNN_PROPAGATE_NAN.
  check_dnn(cudnnSetActivationDescriptor(activation.get(), mode, CUDNN_NOT_PROPAGATE_NAN, 0),
            "cudnnSetActivationDescriptor");
  return activation;
}

/// The fused call always takes a residual, and nothing promises that it skips one whose factor is
/// 0. So it gets zeros, which all plans share and which are written only when they must grow.
const void* zeros_for(const Tensor& output) {
  static Tensor& zeros = *new Tensor;
  const int64_t bytes = output.size() * size_of(output.layout().type);
  if (zeros.size() < bytes) zeros = Tensor::zeros({bytes}, Device::kCuda, DType::kU8);
  return zeros.raw();
}

void warn_once_of_unrepeatable_sums() {
  static std::once_flag warned;
  std::call_once(warned, [] {
    std::clog << "warning: none of cuDNN's deterministic algorithms ran for a convolution, so "
                 "this run will not repeat bit for bit\n";
  });
}

/// The descriptors and the ranked algorithms of one pass over one shape.
class ConvPlan {
 public:
  ConvPlan(ConvPass pass, const Convolution& conv, DType type, cudnnMathType_t math)
      : pass_(pass),
        math_(math),
        input_(describe_images(conv.input.shape(), type)),
        output_(describe_images(conv.output.shape(), type)),
        bias_(describe_images({1, 1, 1, conv.output.dim(3)}, type)) {
    const ConvGeometry& window = conv.geometry;
    check_dnn(cudnnSetFilter4dDescriptor(
                  filters_.get(), dnn_type(type), CUDNN_TENSOR_NHWC,
                  static_cast<int>(conv.output.dim(3)), static_cast<int>(conv.input.dim(3)),
                  static_cast<int>(window.kernel_height), static_cast<int>(window.kernel_width)),
              "cudnnSetFilter4dDescriptor");
    const auto padding = static_cast<int>(window.padding);
    const auto stride = static_cast<int>(window.stride);
    check_dnn(cudnnSetConvolution2dDescriptor(window_.get(), padding, padding, stride, stride, 1, 1,
                                              CUDNN_CROSS_CORRELATION, CUDNN_DATA_FLOAT),
              "cudnnSetConvolution2dDescriptor");
    set_math(math);
    if (pass == ConvPass::kBackwardInput) {
      choose(cudnnGetConvolutionBackwardDataAlgorithm_v7,
             cudnnGetConvolutionBackwardDataWorkspaceSize, filters_.get(), output_.get(),
             input_.get());
    } else if (pass == ConvPass::kBackwardFilters) {
      choose(cudnnGetConvolutionBackwardFilterAlgorithm_v7,
             cudnnGetConvolutionBackwardFilterWorkspaceSize, input_.get(), output_.get(),
             filters_.get());
    } else {
      choose(TimedAlgorithms::are_allowed() ? cudnnFindConvolutionForwardAlgorithm
                                            : cudnnGetConvolutionForwardAlgorithm_v7,
             cudnnGetConvolutionForwardWorkspaceSize, input_.get(), filters_.get(), output_.get());
    }
  }

  void run(const Convolution& conv) {
    const cudnnStatus_t status =
        run_first_that_works(unfused_choice_, [&](int algorithm, const Tensor& workspace) {
          return run_pass(conv, algorithm, workspace);
        });
    if (status == CUDNN_STATUS_SUCCESS) return;
    unfused_choice_ = 0;
    check_dnn(status, "each of cuDNN's algorithms for this convolution");
  }

  bool try_fused(const Convolution& conv, const Tensor& bias, const Tensor& residual,
                 bool has_relu) {
    const auto call = [&](int algorithm, const Tensor& workspace) {
      // The one algorithm that cuDNN allows without an activation.
      if (!has_relu && algorithm != CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_PRECOMP_GEMM) {
        return CUDNN_STATUS_NOT_SUPPORTED;
      }
      return cudnnConvolutionBiasActivationForward(
          dnn_handle(), &kOne, input_.get(), conv.input.raw(), filters_.get(), conv.filters.raw(),
          window_.get(), static_cast<cudnnConvolutionFwdAlgo_t>(algorithm), workspace.raw(),
          workspace.size(), residual.defined() ? &kOne : &kZero, output_.get(),
          residual.defined() ? residual.raw() : zeros_for(conv.output), bias_.get(), bias.raw(),
          has_relu ? relu_.get() : identity_.get(), output_.get(), conv.output.raw());
    };
    return run_first_that_works(has_relu ? relu_choice_ : identity_choice_, call) ==
           CUDNN_STATUS_SUCCESS;
  }

 private:
  struct Candidate {
    int algorithm;
    cudnnMathType_t math;
    bool is_deterministic;
    size_t workspace_bytes = 0;
  };

  /// Tries the candidates from `choice` on, and leaves it at the one that ran.
  template <class Call>
  cudnnStatus_t run_first_that_works(size_t& choice, Call call) {
    cudnnStatus_t status = CUDNN_STATUS_NOT_SUPPORTED;
    for (; choice < candidates_.size(); ++choice) {
      const Candidate& candidate = candidates_[choice];
      set_math(candidate.math);
      try {
        // From the allocator's cache, so that all plans share the memory.
        status = call(candidate.algorithm,
                      Tensor::empty({static_cast<int64_t>(candidate.workspace_bytes)},
                                    Device::kCuda, DType::kU8));
      } catch (const std::bad_alloc&) {
        if (choice + 1 == candidates_.size()) throw;
        continue;
      }
      if (status == CUDNN_STATUS_SUCCESS) {
        if (!candidate.is_deterministic) warn_once_of_unrepeatable_sums();
        break;
      }
      // A launch that failed must not be blamed on the next kernel.
      static_cast<void>(cudaGetLastError());
    }
    return status;
  }

  cudnnStatus_t run_pass(const Convolution& conv, int algorithm, const Tensor& workspace) const {
    if (pass_ == ConvPass::kBackwardInput) {
      return cudnnConvolutionBackwardData(
          dnn_handle(), &kOne, filters_.get(), conv.filters.raw(), output_.get(), conv.output.raw(),
          window_.get(), static_cast<cudnnConvolutionBwdDataAlgo_t>(algorithm), workspace.raw(),
          workspace.size(), &kZero, input_.get(), conv.input.raw());
    }
    if (pass_ == ConvPass::kBackwardFilters) {
      return cudnnConvolutionBackwardFilter(
          dnn_handle(), &kOne, input_.get(), conv.input.raw(), output_.get(), conv.output.raw(),
          window_.get(), static_cast<cudnnConvolutionBwdFilterAlgo_t>(algorithm), workspace.raw(),
          workspace.size(), &kZero, filters_.get(), conv.filters.raw());
    }
    return cudnnConvolutionForward(
        dnn_handle(), &kOne, input_.get(), conv.input.raw(), filters_.get(), conv.filters.raw(),
        window_.get(), static_cast<cudnnConvolutionFwdAlgo_t>(algorithm), workspace.raw(),
        workspace.size(), &kZero, output_.get(), conv.output.raw());
  }

  /// The three passes rank algorithms and size workspaces through calls of the same form.
  template <class First, class Second, class Result, class Ranked, class SizeQuery>
  void choose(cudnnStatus_t (*rank)(cudnnHandle_t, First, Second, cudnnConvolutionDescriptor_t,
                                    Result, int, int*, Ranked*),
              SizeQuery query_size, First first, Second second, Result result) {
    std::array<Ranked, 32> ranking{};
    int count = 0;
    check_dnn(rank(dnn_handle(), first, second, window_.get(), result,
                   static_cast<int>(ranking.size()), &count, ranking.data()),
              "ranking cuDNN's convolution algorithms");
    std::stable_partition(ranking.begin(), ranking.begin() + count, [](const Ranked& entry) {
      return entry.determinism == CUDNN_DETERMINISTIC;
    });
    for (int i = 0; i < count; ++i) {
      const Ranked& entry = ranking.at(i);
      if (entry.status != CUDNN_STATUS_SUCCESS) continue;
      // That type would round f32 to f16, and any but CUDNN_FMA_MATH may round it to TF32.
      if (entry.mathType == CUDNN_TENSOR_OP_MATH_ALLOW_CONVERSION) continue;
      Candidate candidate{entry.algo, math_ == CUDNN_FMA_MATH ? math_ : entry.mathType,
                          entry.determinism == CUDNN_DETERMINISTIC};
      set_math(candidate.math);
      const cudnnStatus_t status = query_size(dnn_handle(), first, second, window_.get(), result,
                                              entry.algo, &candidate.workspace_bytes);
      if (status == CUDNN_STATUS_SUCCESS && candidate.workspace_bytes <= kMostWorkspaceBytes) {
        candidates_.push_back(candidate);
      }
    }
    if (candidates_.empty()) {
      throw std::runtime_error("cuDNN has no algorithm for this convolution; try a smaller batch");
    }
  }

  void set_math(cudnnMathType_t math) const {
    check_dnn(cudnnSetConvolutionMathType(window_.get(), math), "cudnnSetConvolutionMathType");
  }

  ConvPass pass_;
  cudnnMathType_t math_;
  Descriptor<cudnnTensorStruct> input_;
  Descriptor<cudnnTensorStruct> output_;
  Descriptor<cudnnTensorStruct> bias_;
  Descriptor<cudnnFilterStruct> filters_ =
      make_descriptor(cudnnCreateFilterDescriptor, cudnnDestroyFilterDescriptor);
  Descriptor<cudnnConvolutionStruct> window_ =
      make_descriptor(cudnnCreateConvolutionDescriptor, cudnnDestroyConvolutionDescriptor);
  Descriptor<cudnnActivationStruct> relu_ = describe_activation(CUDNN_ACTIVATION_RELU);
  Descriptor<cudnnActivationStruct> identity_ = describe_activation(CUDNN_ACTIVATION_IDENTITY);
  /// The best first. Each kind of call has its own place in them.
  std::vector<Candidate> candidates_;
  size_t unfused_choice_ = 0;
  size_t relu_choice_ = 0;
  size_t identity_choice_ = 0;
};

cudnnMathType_t dnn_math(DType type) {
  if (type != DType::kF32) return CUDNN_TENSOR_OP_MATH;
  // The default allows TF32.
  return gpu_precision().training == GpuPrecision::Training::kF32 ? CUDNN_FMA_MATH
                                                                  : CUDNN_DEFAULT_MATH;
}

/// Guards the plans and the handle, which one thread may use at a time.
std::mutex dnn_mutex;

ConvPlan& plan_for(ConvPass pass, const Convolution& conv) {
  using Key = std::tuple<ConvPass, ConvGeometry, Shape, int64_t, DType, cudnnMathType_t, bool>;
  // Never destroyed, like the back end.
  static auto& plans = *new std::map<Key, ConvPlan>;
  const DType type = conv.input.layout().type;
  const cudnnMathType_t math = dnn_math(type);
  const Key key{pass,
                conv.geometry,
                conv.input.shape(),
                conv.output.dim(3),
                type,
                math,
                TimedAlgorithms::are_allowed()};
  return plans.try_emplace(key, pass, conv, type, math).first->second;
}

}  // namespace

void run_convolution(ConvPass pass, const Convolution& conv) {
  const std::lock_guard lock(dnn_mutex);
  plan_for(pass, conv).run(conv);
}

bool try_fused_convolution(const Convolution& conv, const Tensor& bias, const Tensor& residual,
                           Activation activation) {
  // cuDNN documents the fused call for f16, and not for bf16.
  if (conv.output.layout().type != DType::kF16) return false;
  if (activation != Activation::kNone && activation != Activation::kRelu) return false;
  const std::lock_guard lock(dnn_mutex);
  return plan_for(ConvPass::kForward, conv)
      .try_fused(conv, bias, residual, activation == Activation::kRelu);
}

}  // namespace shflbw::cuda
