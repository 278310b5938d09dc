// Dense evaluation on tensor cores, the baseline that the sparse kernels are timed against.

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/blas.h>
#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/dnn.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/sparse/mask.h>
#include <shflbw/core/sparse/product_shape.h>

namespace shflbw::cuda {
namespace {

class DenseKernel final : public PackedKernel {
 public:
  DenseKernel(const Tensor& matrix, const PackSpec& spec)
      : shape_(matrix.dim(0), matrix.dim(1), spec),
        halves_{Layout::Order::kRows, gpu_precision().evaluation},
        weight_(empty_in(halves_, matrix.shape())),
        bias_(spec.bias.to(Device::kCuda)),
        half_bias_(to_layout(bias_, halves_)) {
    swap_inner_axes(matrix.to(Device::kCuda), weight_, shape_.channels(), shape_.taps());
  }

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    Tensor output =
        empty_in(epilogue.keep_layout ? halves_ : Layout{}, shape_.output_shape(input, epilogue));
    if (output.size() == 0) return output;
    const Tensor operand = to_layout(input, halves_);
    Tensor product = output;
    if (shape_.convolution) {
      // Unlike cuBLAS, cuDNN writes the type that it reads.
      if (!epilogue.keep_layout) product = empty_in(halves_, output.shape());
      const Convolution conv{*shape_.convolution, operand, weight_, product};
      if (may_fuse(epilogue) &&
          try_fused_convolution(conv, half_bias_, to_layout(epilogue.residual, halves_))) {
        return output;
      }
      run_convolution(ConvPass::kEvaluate, conv);
    } else {
      multiply_halves(operand, weight_, product);
    }
    if (product.raw() != output.raw() || bias_.defined() || epilogue.residual.defined() ||
        epilogue.activation != Activation::kNone) {
      finish_rows(product, output, bias_, epilogue);
    }
    return output;
  }

  std::string description() const override {
    return fmt::format("dense {} {}", shape_.convolution ? "cudnn" : "cublas",
                       to_string(halves_.type));
  }

 private:
  /// cuDNN documents the fused call for f16, and not for bf16.
  bool may_fuse(const Epilogue& epilogue) const {
    return epilogue.keep_layout && epilogue.activation == Activation::kRelu && bias_.defined() &&
           halves_.type == DType::kF16;
  }

  ProductShape shape_;
  Layout halves_;
  Tensor weight_;
  Tensor bias_;
  Tensor half_bias_;
};

}  // namespace

std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec) {
  require_supported_precision();
  return std::make_unique<DenseKernel>(as_matrix(weight), spec);
}

}  // namespace shflbw::cuda
