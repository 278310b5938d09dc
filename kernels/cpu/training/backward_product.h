#pragma once

#include <shflbw/kernels/cpu/f32/float_weight.h>

namespace shflbw::cpu {

struct GradientTarget {
  /// Null if the gradient is not wanted.
  float* values = nullptr;
  bool accumulates = false;
};

/// One backward pass with at least one token. All activations are plain.
struct BackwardPass {
  /// The forward pass's. Only the gradient of the values needs more than its shape.
  Activations input;
  /// [tokens][M], in rows that lie `output_stride` floats apart.
  const float* output_grad = nullptr;
  int64_t output_stride = 0;
  GradientTarget input_grad;
  /// Laid out like the values of the weight's matrix.
  GradientTarget values_grad;
};

/// Both gradients of a product with an f32 weight, in one pass over the output's gradient.
void multiply_backward(const FloatWeight& weight, const BackwardPass& pass, const Context& context);

}  // namespace shflbw::cpu
