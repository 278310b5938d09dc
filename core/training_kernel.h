#pragma once

#include <shflbw/core/autograd.h>
#include <shflbw/core/packed_kernel.h>

namespace shflbw {

/// One backward pass through a product. A gradient whose tensor is undefined is not computed.
struct ProductGradients {
  /// The forward pass's input. Only the gradient of the values needs it.
  Tensor input;
  /// [tokens][M] in plain rows, which lie `output_stride` floats apart.
  const float* output_grad = nullptr;
  int64_t output_stride = 0;
  InputGradients::Buffer input_grad = {};
  InputGradients::Buffer values_grad = {};
};

/// The kept values of a masked M x K weight, with the three products that train them. Their order
/// follows from the mask alone, and their gradient and moments share it, so that an optimizer
/// updates them where they lie. Not for concurrent calls.
class TrainingKernel {
 public:
  virtual ~TrainingKernel() = default;

  /// A vector, which has zeros where groups are padded. Every product reads it anew.
  virtual Tensor values() const = 0;
  /// From a tensor of the weight's shape to the order of the values, and back with zeros.
  virtual Tensor kept_of(const Tensor& whole) const = 0;
  virtual Tensor whole_of(const Tensor& kept) const = 0;

  /// As PackedKernel::apply. `bias` is [M] or undefined.
  virtual Tensor forward(const Tensor& input, const Tensor& bias, const Epilogue& epilogue) = 0;
  virtual void backward(const ProductGradients& gradients) = 0;
};

}  // namespace shflbw
