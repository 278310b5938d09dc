#pragma once

// Random layers whose weights and inputs bytes hold exactly, so that an int8 kernel must give what
// the definition gives.

#include <shflbw/kernels/cpu/int8/byte_weights.h>

#include "support/random_layers.h"

namespace shflbw::test {

inline SparseMatrix with_byte_weights(SparseMatrix weight) {
  // Bytes that reach 127 are rounded to themselves.
  cpu::RoundedWeight rounded = cpu::round_weight(weight.view(), weight.values);
  for (int8_t& byte : rounded.bytes) byte = static_cast<int8_t>(byte / 2);
  for (int64_t group = 0; group < weight.groups(); ++group) {
    const int64_t count = std::min<int64_t>(2, weight.offsets[group + 1] - weight.offsets[group]);
    for (int64_t at = 0; at < count * weight.vector; ++at)
      rounded.bytes[weight.offsets[group] * weight.vector + at] = at < weight.vector ? 127 : -90;
  }
  weight.values = cpu::restore_weight(weight.view(), rounded.view());
  return weight;
}

/// Each of `parts` runs has a step and a zero of its own, and uses both the bytes 0 and 255.
inline Tensor draw_byte_values(Random& random, const Shape& shape, int64_t parts) {
  Tensor values = Tensor::empty(shape);
  const int64_t size = values.size() / parts;
  for (int64_t part = 0; part < parts; ++part) {
    const float step = 1.F / static_cast<float>(32 << random.below(4));
    const int64_t zero = random.below(256);
    for (int64_t i = 0; i < size; ++i) {
      const int64_t byte = i == 0 ? 0 : (i + 1 == size ? 255 : random.below(256));
      values.data()[part * size + i] = step * static_cast<float>(byte - zero);
    }
  }
  return values;
}

/// The same values in the f32 panels of an int8 kernel, which takes them as a residual.
inline Tensor in_int8_panels(const Tensor& tensor) {
  const Tensor nothing = Tensor::zeros(with_last_dim(tensor.shape(), 1));
  return backend(Device::kCpu)
      .pack_dense(Tensor::zeros({tensor.dim(-1), 1}), {.storage = DType::kI8})
      ->apply(nothing, {.residual = tensor, .keep_layout = true});
}

/// The images in bytes that cover `range`, as an int8 convolution leaves them.
inline Tensor in_bytes(const Tensor& images, ValueRange range) {
  const Tensor nothing = Tensor::zeros(with_last_dim(images.shape(), 1));
  return backend(Device::kCpu)
      .pack_dense(Tensor::zeros({images.dim(-1), 1}), {{}, ConvGeometry{}, DType::kI8, range})
      ->apply(nothing, {.residual = images, .keep_layout = true});
}

/// Draws an input that needs no rounding, in any layout.
inline Layer as_int8(Layer layer, Random& random) {
  layer.weight = with_byte_weights(std::move(layer.weight));
  layer.spec.storage = DType::kI8;
  const Shape shape = layer.input.shape();
  const bool is_convolution = layer.spec.convolution.has_value();
  layer.input = draw_byte_values(random, shape, is_convolution ? shape[0] : layer.input.rows());
  const int64_t layout = random.below(3);
  if (layout == 1) layer.input = in_int8_panels(layer.input);
  if (layout == 2 && is_convolution) layer.input = in_bytes(layer.input, {-3, 5});
  if (layer.epilogue.residual.defined() && is_convolution && random.below(2) == 0) {
    layer.epilogue.residual = in_bytes(layer.epilogue.residual, {-2, 2});
  }
  return layer;
}

}  // namespace shflbw::test
