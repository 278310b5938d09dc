// Dense evaluation on tensor cores, the baseline that the sparse kernels are timed against.

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/blas.h>
#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/dnn.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/sparse/mask.h>
#include <shflbw/core/sparse/product_checks.h>

namespace shflbw::cuda {
namespace {

class DenseKernel final : public PackedKernel {
 public:
  DenseKernel(const Tensor& matrix, const PackSpec& spec)
      : shape_(product_shape(matrix.dim(0), matrix.dim(1), spec)),
        halves_{Layout::Order::kRows, gpu_precision().evaluation},
        weight_(empty_in(halves_, matrix.shape())),
        bias_(spec.bias.defined() ? spec.bias.to(Device::kCuda).clone() : Tensor()),
        half_bias_(to_layout(bias_, halves_)) {
    swap_inner_axes(matrix.to(Device::kCuda), weight_, shape_.channels(), shape_.taps());
  }

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    Tensor output =
        empty_in(epilogue.keep_layout ? halves_ : Layout{}, output_shape(shape_, input, epilogue));
    if (output.size() == 0) return output;
    const Tensor operand = to_layout(input, halves_);
    if (shape_.convolution) {
      convolve(operand, output, epilogue);
    } else {
      multiply(operand, output, epilogue);
    }
    return output;
  }

  Layout input_layout() const override { return halves_; }

  std::string description() const override {
    return fmt::format("dense {} {}", shape_.convolution ? "cudnn" : "cublas",
                       to_string(halves_.type));
  }

 private:
  bool has_sums_to_finish(const Epilogue& epilogue) const {
    return bias_.defined() || epilogue.residual.defined() ||
           epilogue.activation != Activation::kNone;
  }

  void multiply(const Tensor& operand, const Tensor& output, const Epilogue& epilogue) const {
    if (!has_sums_to_finish(epilogue)) return multiply_halves(operand, weight_, output);
    // cuBLASLt has no swish, and its GELU is the approximation with tanh.
    const bool has_relu = epilogue.activation == Activation::kRelu;
    if ((has_relu || epilogue.activation == Activation::kNone) &&
        try_fused_product({operand, weight_, output, epilogue.keep_layout ? half_bias_ : bias_,
                           to_layout(epilogue.residual, output.layout()), has_relu})) {
      return;
    }
    multiply_halves(operand, weight_, output);
    finish_rows(output, output, bias_, epilogue);
  }

  void convolve(const Tensor& operand, const Tensor& output, const Epilogue& epilogue) const {
    // Unlike cuBLAS, cuDNN writes the type that it reads.
    const Tensor product = epilogue.keep_layout ? output : empty_in(halves_, output.shape());
    const Convolution conv{shape_.convolution.value_or(ConvGeometry{}), operand, weight_, product};
    if (epilogue.keep_layout && bias_.defined() &&
        try_fused_convolution(conv, half_bias_, to_layout(epilogue.residual, halves_),
                              epilogue.activation)) {
      return;
    }
    run_convolution(ConvPass::kForward, conv);
    if (!epilogue.keep_layout || has_sums_to_finish(epilogue)) {
      finish_rows(product, output, bias_, epilogue);
    }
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
