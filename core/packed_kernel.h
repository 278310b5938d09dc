#pragma once

#include <optional>
#include <string>

#include <shflbw/core/conv_geometry.h>
#include <shflbw/core/tensor.h>
#include <shflbw/kernels/activation.h>

namespace shflbw {
namespace cpu {
struct RoundedWeight;
}

/// A factor for each channel, or none for ones. An int8 layer divides its input by it and
/// multiplies its weight, so that no channel's size costs the others their precision.
using Balance = std::vector<float>;

/// What examples have shown about a layer in int8.
struct Int8Tuning {
  Balance input = {};
  /// For an output in bytes: the balance of the layers that read it.
  Balance output = {};
  /// Rounding changes its output too much, even with the balance.
  bool keeps_f32 = false;

  bool operator==(const Int8Tuning&) const = default;
};

/// What is fixed when a weight is packed.
struct PackSpec {
  /// [M] on the host, or undefined.
  Tensor bias;
  /// Absent for a linear layer. A filter's K columns run over (channel, y, x), as in PyTorch.
  std::optional<ConvGeometry> convolution;
  /// How the kernel keeps the weights: kF32, or kF16 to halve the bytes read, with sums in f32. On
  /// the CPU also kI8, which rounds the inputs to bytes as well and sums integers.
  DType storage = DType::kF32;
  /// Of an int8 convolution's sums before the activation. With it the output may stay in bytes.
  std::optional<ValueRange> range = std::nullopt;
  /// Whether only int8 kernels read a linear layer's output, which may then stay in bytes too.
  bool feeds_int8 = false;
  Int8Tuning tuning = {};
  /// The weight as a file had it, which an int8 kernel then takes as it is.
  std::shared_ptr<const cpu::RoundedWeight> rounded = {};
};

/// The work fused into the write-back: y = activation(x * W^T + bias + residual).
struct Epilogue {
  Activation activation = Activation::kNone;
  /// Of the output's shape and in any layout, or undefined. It is only read.
  Tensor residual;
  /// The output goes to another packed kernel, so it may stay in the kernel's own layout.
  bool keep_layout = false;
};

/// An M x K weight prepared for evaluation on one device. Not for concurrent calls.
class PackedKernel {
 public:
  virtual ~PackedKernel() = default;

  /// Maps [..., K] to [..., M], or images [N, H, W, C] to [N, H', W', M]. Takes any layout.
  virtual Tensor apply(const Tensor& input, const Epilogue& epilogue) = 0;

  /// The Tensor::layout of inputs that need no conversion, if layer norm and attention can work in
  /// it. Outputs that keep their layout then have it too.
  virtual Layout input_layout() const { return Tensor::kPlainLayout; }

  /// For reports, such as "sparse avx512".
  virtual std::string description() const = 0;
};

}  // namespace shflbw
