#pragma once

// Seeded pruned layers for the CPU's kernels, with what they should compute.

#include <algorithm>
#include <array>
#include <cmath>

#include <shflbw/core/backend.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw::test {

/// Uniform, with about that deviation. It calls no library, so all architectures draw the same
/// bits.
inline Tensor draw_values(Random& random, const Shape& shape, double deviation = 1) {
  Tensor values = Tensor::empty(shape);
  const auto step = static_cast<float>(deviation / 600'000);
  std::generate_n(values.data(), values.size(),
                  [&] { return static_cast<float>(random.below(1 << 21) - (1 << 20)) * step; });
  return values;
}

/// Shuffled rows and uneven groups, of which about one in six is empty.
inline SparseMatrix random_sparse(Random& random, int64_t rows, int64_t columns, int64_t vector) {
  Mask mask{Pattern::kShflBw, rows, columns, vector, natural_row_order(rows, 1)};
  random.shuffle(mask.row_order);
  mask.row_order.resize(mask.groups() * vector, -1);
  for (int64_t group = 0; group < mask.groups(); ++group) {
    const double density = random.uniform(-0.1, 0.5);
    for (int64_t i = 0; i < columns; ++i) mask.keep.push_back(random.uniform() < density ? 1 : 0);
  }
  return SparseMatrix::pack(draw_values(random, {rows, columns}, 2 / std::sqrt(columns)), mask);
}

inline double exact_activation(Activation activation, double x) {
  if (activation == Activation::kRelu) return std::max(x, 0.0);
  if (activation == Activation::kGelu) return x * std::erfc(-x / std::sqrt(2.0)) / 2;
  return activation == Activation::kSwish ? x / (1 + std::exp(-x)) : x;
}

/// [pixels, K], with columns in PyTorch's order: channel, y, x.
inline std::vector<float> unfolded(const Tensor& images, const ConvGeometry& window) {
  const std::vector<float> values = images.to_vector();
  const int64_t height = images.dim(1);
  const int64_t width = images.dim(2);
  const int64_t channels = images.dim(3);
  const int64_t taps = window.kernel_height * window.kernel_width;
  const Shape out = window.output_shape(images.shape(), 1);
  std::vector<float> columns;
  for (int64_t pixel = 0; pixel < element_count(out); ++pixel) {
    const int64_t image = pixel / (out[1] * out[2]);
    const int64_t top = pixel / out[2] % out[1] * window.stride - window.padding;
    const int64_t left = pixel % out[2] * window.stride - window.padding;
    for (int64_t k = 0; k < channels * taps; ++k) {
      const int64_t y = top + k % taps / window.kernel_width;
      const int64_t x = left + k % window.kernel_width;
      const bool is_inside = y >= 0 && y < height && x >= 0 && x < width;
      columns.push_back(is_inside ? values[((image * height + y) * width + x) * channels + k / taps]
                                  : 0);
    }
  }
  return columns;
}

struct Layer {
  SparseMatrix weight;
  PackSpec spec;
  Tensor input;
  Epilogue epilogue;

  Shape output_shape() const {
    return spec.convolution ? spec.convolution->output_shape(input.shape(), weight.rows)
                            : with_last_dim(input.shape(), weight.rows);
  }
  std::unique_ptr<PackedKernel> sparse() const {
    return backend(Device::kCpu).pack_sparse(weight, spec);
  }
  std::unique_ptr<PackedKernel> dense() const {
    return backend(Device::kCpu).pack_dense(weight.to_dense(), spec);
  }

  /// By the definition, in double precision.
  Tensor expected() const {
    const Tensor matrix = weight.to_dense()
                              .cast(spec.storage == DType::kF16 ? DType::kF16 : DType::kF32)
                              .cast(DType::kF32);
    const std::vector<float> tokens =
        spec.convolution ? unfolded(input, *spec.convolution) : input.to_vector();
    const Tensor residual_tensor = epilogue.residual.plain();
    Tensor output = Tensor::empty(output_shape());
    const float* weights = matrix.data();
    const float* bias = spec.bias.data();
    const float* residual = residual_tensor.data();
    float* result = output.data();
    for (int64_t at = 0; at < output.size(); ++at) {
      const float* row = weights + at % weight.rows * weight.columns;
      const float* token = tokens.data() + at / weight.rows * weight.columns;
      double sum = (bias ? bias[at % weight.rows] : 0) + (residual ? residual[at] : 0);
      for (int64_t k = 0; k < weight.columns; ++k) sum += static_cast<double>(row[k]) * token[k];
      result[at] = static_cast<float>(exact_activation(epilogue.activation, sum));
    }
    return output;
  }
};

/// The same values as a sparse kernel leaves them. Those of few tokens stay plain.
inline Tensor in_kernel_layout(const Tensor& tensor) {
  const int64_t channels = tensor.dim(-1);
  SparseMatrix identity{Pattern::kVector,
                        channels,
                        channels,
                        1,
                        natural_row_order(channels, 1),
                        natural_row_order(channels + 1, 1),
                        natural_row_order(channels, 1),
                        std::vector<float>(channels, 1)};
  return backend(Device::kCpu).pack_sparse(identity, {})->apply(tensor, {.keep_layout = true});
}

/// Draws the bias, the epilogue and the layouts.
inline Layer random_layer(Random& random, int64_t rows, const Shape& input,
                          std::optional<ConvGeometry> window = {}) {
  constexpr std::array<int64_t, 9> kVectors = {8, 16, 32, 32, 64, 128, 1, 5, 48};
  const int64_t columns =
      input.back() * (window ? window->kernel_height * window->kernel_width : 1);
  const auto coin = [&] { return random.below(2) == 0; };
  const auto draw = [&](const Shape& shape) {
    const Tensor values = draw_values(random, shape);
    return coin() ? in_kernel_layout(values) : values;
  };
  Layer layer{random_sparse(random, rows, columns, kVectors.at(random.below(kVectors.size())))};
  layer.spec = {coin() ? draw_values(random, {rows}) : Tensor(), window};
  layer.input = draw(input);
  layer.epilogue.activation = static_cast<Activation>(random.below(4));
  if (coin()) layer.epilogue.residual = draw(layer.output_shape());
  layer.epilogue.keep_layout = coin();
  return layer;
}

inline Layer random_linear(Random& random) {
  const int64_t tokens = 1 + random.below(random.below(2) == 0 ? 14 : 120);
  // Drawn apart from the rows: architectures evaluate a call's arguments in different orders.
  const int64_t columns = 1 + random.below(90);
  return random_layer(random, 1 + random.below(140), {tokens, columns});
}

inline Layer random_convolution(Random& random) {
  const ConvGeometry window{1 + random.below(4), 1 + random.below(4), 1 + random.below(3),
                            random.below(4)};
  const Shape images{1 + random.below(3), window.kernel_height + random.below(8),
                     window.kernel_width + random.below(12), 1 + random.below(7)};
  return random_layer(random, 1 + random.below(40), images, window);
}

}  // namespace shflbw::test
