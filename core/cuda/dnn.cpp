#include <array>
#include <map>
#include <mutex>
#include <tuple>

#include <cudnn.h>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/dnn.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/cuda/runtime.h>
#include <shflbw/core/gpu_precision.h>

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

/// cuDNN 9 refines this status into the thousand numbers that follow it.
bool is_unsupported(cudnnStatus_t status) {
  return status == CUDNN_STATUS_NOT_SUPPORTED ||
         (CUDNN_MAJOR >= 9 && status / 1000 == CUDNN_STATUS_NOT_SUPPORTED / 1000);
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

/// The descriptors, algorithm and workspace size of one pass over one shape.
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
    // As in PyTorch and ONNX Runtime: the fused call may refuse CUDNN_PROPAGATE_NAN.
    check_dnn(cudnnSetActivationDescriptor(relu_.get(), CUDNN_ACTIVATION_RELU,
                                           CUDNN_NOT_PROPAGATE_NAN, 0),
              "cudnnSetActivationDescriptor");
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
      choose(pass == ConvPass::kEvaluate ? cudnnFindConvolutionForwardAlgorithm
                                         : cudnnGetConvolutionForwardAlgorithm_v7,
             cudnnGetConvolutionForwardWorkspaceSize, input_.get(), filters_.get(), output_.get());
    }
  }

  void run(const Convolution& conv) const {
    const Tensor workspace = allocate_workspace();
    if (pass_ == ConvPass::kBackwardInput) {
      check_dnn(cudnnConvolutionBackwardData(
                    dnn_handle(), &kOne, filters_.get(), conv.filters.raw(), output_.get(),
                    conv.output.raw(), window_.get(),
                    static_cast<cudnnConvolutionBwdDataAlgo_t>(algorithm_), workspace.raw(),
                    workspace_bytes_, &kZero, input_.get(), conv.input.raw()),
                "cudnnConvolutionBackwardData");
    } else if (pass_ == ConvPass::kBackwardFilters) {
      check_dnn(
          cudnnConvolutionBackwardFilter(
              dnn_handle(), &kOne, input_.get(), conv.input.raw(), output_.get(), conv.output.raw(),
              window_.get(), static_cast<cudnnConvolutionBwdFilterAlgo_t>(algorithm_),
              workspace.raw(), workspace_bytes_, &kZero, filters_.get(), conv.filters.raw()),
          "cudnnConvolutionBackwardFilter");
    } else {
      check_dnn(cudnnConvolutionForward(dnn_handle(), &kOne, input_.get(), conv.input.raw(),
                                        filters_.get(), conv.filters.raw(), window_.get(),
                                        static_cast<cudnnConvolutionFwdAlgo_t>(algorithm_),
                                        workspace.raw(), workspace_bytes_, &kZero, output_.get(),
                                        conv.output.raw()),
                "cudnnConvolutionForward");
    }
  }

  bool try_fused(const Convolution& conv, const Tensor& bias, const Tensor& residual) {
    if (!fuses_) return false;
    // cuDNN always takes a residual. In its place goes the output, times 0; it is zeroed first
    // since nothing promises that a NaN left in it would not be read.
    if (!residual.defined()) {
      backend(Device::kCuda)
          .set_zero(conv.output.raw(), conv.output.size() * size_of(layout_of(conv.output).type));
    }
    const Tensor workspace = allocate_workspace();
    const cudnnStatus_t status = cudnnConvolutionBiasActivationForward(
        dnn_handle(), &kOne, input_.get(), conv.input.raw(), filters_.get(), conv.filters.raw(),
        window_.get(), static_cast<cudnnConvolutionFwdAlgo_t>(algorithm_), workspace.raw(),
        workspace_bytes_, residual.defined() ? &kOne : &kZero, output_.get(),
        residual.defined() ? residual.raw() : conv.output.raw(), bias_.get(), bias.raw(),
        relu_.get(), output_.get(), conv.output.raw());
    fuses_ = !is_unsupported(status);
    if (fuses_) check_dnn(status, "cudnnConvolutionBiasActivationForward");
    return fuses_;
  }

 private:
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
    for (const bool must_repeat : {true, false}) {
      for (int i = 0; i < count; ++i) {
        const Ranked& entry = ranking.at(i);
        if (entry.status != CUDNN_STATUS_SUCCESS) continue;
        if (must_repeat && entry.determinism != CUDNN_DETERMINISTIC) continue;
        // That type would round f32 to f16, and any but CUDNN_FMA_MATH may round it to TF32.
        if (entry.mathType == CUDNN_TENSOR_OP_MATH_ALLOW_CONVERSION) continue;
        set_math(math_ == CUDNN_FMA_MATH ? math_ : entry.mathType);
        const cudnnStatus_t status = query_size(dnn_handle(), first, second, window_.get(), result,
                                                entry.algo, &workspace_bytes_);
        if (is_unsupported(status)) continue;
        check_dnn(status, "sizing a cuDNN workspace");
        algorithm_ = entry.algo;
        if (workspace_bytes_ <= kMostWorkspaceBytes) return;
      }
    }
    throw std::runtime_error("cuDNN has no algorithm for this convolution; try a smaller batch");
  }

  void set_math(cudnnMathType_t math) const {
    check_dnn(cudnnSetConvolutionMathType(window_.get(), math), "cudnnSetConvolutionMathType");
  }

  /// From the allocator's cache, so that all plans share the memory.
  Tensor allocate_workspace() const {
    return Tensor::empty({static_cast<int64_t>(workspace_bytes_)}, Device::kCuda, DType::kU8);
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
  Descriptor<cudnnActivationStruct> relu_ =
      make_descriptor(cudnnCreateActivationDescriptor, cudnnDestroyActivationDescriptor);
  int algorithm_ = 0;
  size_t workspace_bytes_ = 0;
  bool fuses_ = true;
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
  using Key = std::tuple<ConvPass, ConvGeometry, Shape, int64_t, DType, cudnnMathType_t>;
  // Never destroyed, like the back end.
  static auto& plans = *new std::map<Key, ConvPlan>;
  const DType type = layout_of(conv.input).type;
  const cudnnMathType_t math = dnn_math(type);
  const Key key{pass, conv.geometry, conv.input.shape(), conv.output.dim(3), type, math};
  return plans.try_emplace(key, pass, conv, type, math).first->second;
}

}  // namespace

void run_convolution(ConvPass pass, const Convolution& conv) {
  const std::lock_guard lock(dnn_mutex);
  plan_for(pass, conv).run(conv);
}

bool try_fused_convolution(const Convolution& conv, const Tensor& bias, const Tensor& residual) {
  const std::lock_guard lock(dnn_mutex);
  return plan_for(ConvPass::kEvaluate, conv).try_fused(conv, bias, residual);
}

}  // namespace shflbw::cuda
