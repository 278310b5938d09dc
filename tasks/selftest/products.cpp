#include <algorithm>
#include <cmath>
#include <numbers>

#include <fmt/core.h>

#include <shflbw/core/device_probe.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/convolution.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/tasks/selftest/selftest.h>

namespace shflbw::selftest {
namespace {

/// A linear layer, or a convolution if there is a window.
struct Layer {
  int64_t rows;
  Shape input;
  std::optional<ConvGeometry> window;

  ConvGeometry geometry() const { return window.value_or(ConvGeometry{}); }
  int64_t columns() const {
    return input.back() * geometry().kernel_height * geometry().kernel_width;
  }
  Shape output() const {
    return window ? window->output_shape(input, rows) : with_last_dim(input, rows);
  }
  std::string label() const {
    return fmt::format("{} to {}", to_string(input), to_string(output()));
  }

  /// visit(input index, weight column, output pixel) for each product of one weight row.
  template <class Visit>
  void for_each_term(Visit visit) const {
    const int64_t channels = input.back();
    const Shape from = window ? input : Shape{element_count(input) / channels, 1, 1, channels};
    const ConvGeometry g = geometry();
    const Shape to = g.output_shape(from, 1);
    const int64_t taps = g.kernel_height * g.kernel_width;
    for (int64_t pixel = 0; pixel < element_count(to); ++pixel) {
      for (int64_t tap = 0; tap < taps; ++tap) {
        const int64_t y = pixel / to[2] % to[1] * g.stride - g.padding + tap / g.kernel_width;
        const int64_t x = pixel % to[2] * g.stride - g.padding + tap % g.kernel_width;
        if (y < 0 || y >= from[1] || x < 0 || x >= from[2]) continue;
        const int64_t first = ((pixel / to[2] / to[1] * from[1] + y) * from[2] + x) * channels;
        for (int64_t c = 0; c < channels; ++c) visit(first + c, c * taps + tap, pixel);
      }
    }
  }
};

/// The output and the two gradients, given the output's gradient.
std::vector<Tensor> plain_passes(const Layer& layer, const Tensor& input, const Tensor& weight,
                                 const Tensor& grad) {
  std::vector<Tensor> results = {Tensor::zeros_like(grad), Tensor::zeros_like(input),
                                 Tensor::zeros_like(weight)};
  const float* x = input.data();
  const float* w = weight.data();
  const float* g = grad.data();
  float* y = results[0].data();
  float* x_grad = results[1].data();
  float* w_grad = results[2].data();
  const int64_t columns = layer.columns();
  layer.for_each_term([&](int64_t at, int64_t column, int64_t pixel) {
    for (int64_t row = 0; row < layer.rows; ++row) {
      y[pixel * layer.rows + row] += x[at] * w[row * columns + column];
      x_grad[at] += g[pixel * layer.rows + row] * w[row * columns + column];
      w_grad[row * columns + column] += g[pixel * layer.rows + row] * x[at];
    }
  });
  return results;
}

float plain_activation(Activation kind, double x) {
  if (kind == Activation::kRelu) x = std::max(x, 0.0);
  if (kind == Activation::kGelu) x *= std::erfc(-x / std::numbers::sqrt2) / 2;
  if (kind == Activation::kSwish) x /= 1 + std::exp(-x);
  return static_cast<float>(x);
}

/// Eighths in [-1, 1]. Every 16-bit type holds them and f32 holds their sums, so a kernel's only
/// error is the rounding of its output, and one wrong term stands out.
Tensor random_eighths(const Shape& shape, Random& random) {
  std::vector<float> values(element_count(shape));
  for (float& value : values) value = static_cast<float>(random.below(17) - 8) / 8;
  return Tensor::from(values, shape);
}

/// The first group keeps all columns and the second none; the others keep a random share.
Mask uneven_mask(const Layer& layer, int64_t vector, Random& random) {
  Mask mask{Pattern::kShflBw, layer.rows, layer.columns(), vector,
            natural_row_order(layer.rows, 1)};
  random.shuffle(mask.row_order);
  mask.row_order.resize(mask.groups() * vector, -1);
  for (int64_t group = 0; group < mask.groups(); ++group) {
    const double share = group < 2 ? static_cast<double>(1 - group) : random.uniform(0.05, 0.6);
    for (int64_t i = 0; i < mask.columns; ++i) mask.keep.push_back(random.uniform() < share);
  }
  return mask;
}

/// A random pruned layer with its input, and the right answer.
struct PackedCase {
  PackedCase(const Layer& layer, int64_t vector, const Epilogue& fused, bool has_residual,
             Random& random)
      : label(fmt::format("V = {}, {}", vector, layer.label())),
        weight(SparseMatrix::pack(random_eighths({layer.rows, layer.columns()}, random),
                                  uneven_mask(layer, vector, random))),
        spec{random_eighths({layer.rows}, random), layer.window},
        input(random_eighths(layer.input, random)),
        epilogue(fused),
        expected(Tensor::zeros(layer.output())) {
    if (has_residual) epilogue.residual = random_eighths(layer.output(), random);
    const Tensor dense = weight.to_dense();
    const float* w = dense.data();
    const float* x = input.data();
    float* y = expected.data();
    layer.for_each_term([&](int64_t at, int64_t column, int64_t pixel) {
      for (int64_t row = 0; row < layer.rows; ++row) {
        y[pixel * layer.rows + row] += x[at] * w[row * weight.columns + column];
      }
    });
    const float* bias = spec.bias.data();
    const float* residual = epilogue.residual.data();
    for (int64_t i = 0; i < expected.size(); ++i) {
      y[i] = plain_activation(fused.activation,
                              y[i] + bias[i % layer.rows] + (has_residual ? residual[i] : 0));
    }
  }

  Tensor run(PackedKernel& kernel, Device device) const {
    return kernel.apply(input.to(device),
                        {epilogue.activation, epilogue.residual.to(device), epilogue.keep_layout});
  }

  std::string label;
  SparseMatrix weight;
  PackSpec spec;
  Tensor input;
  Epilogue epilogue;
  Tensor expected;
};

std::vector<PackedCase> packed_cases(int64_t vector, Random& random) {
  using enum Activation;
  // Two whole groups and a short one.
  const int64_t rows = 2 * vector + 1 + random.below(vector);
  const auto between = [&](int64_t low, int64_t high) {
    return low + random.below(high - low + 1);
  };
  const ConvGeometry any_window{between(1, 3), between(1, 3), between(1, 3), between(0, 2)};
  return {
      // One token, and enough vectors for three bulks of column indices.
      {{rows, {1, between(1030, 1100)}}, vector, {kSwish}, true, random},
      // More tokens than the widest tile has columns.
      {{rows, {between(257, 300), between(130, 170)}}, vector, {kRelu, {}, true}, true, random},
      {{rows, {3, between(22, 40), between(1, 40)}}, vector, {kGelu}, true, random},
      {{rows, {5, between(70, 90)}}, vector, {kNone}, true, random},
      // A GPU takes these batches through the window, and unfolds the smaller ones after them.
      {{rows, {15, 5, 4, between(4, 6)}, {{3, 3, 2, 1}}}, vector, {kRelu, {}, true}, false, random},
      {{rows, {8, 3, 4, between(2, 40)}, {{1, 1, 2, 0}}}, vector, {kNone, {}, true}, false, random},
      {{rows, {7, 3, 3, between(1, 4)}, any_window}, vector, {kNone}, false, random},
      {{rows, {1, 4, 3, 3}, {{7, 7, 2, 3}}}, vector, {kNone}, true, random},
      {{rows, {between(1, 3), between(3, 4), 3, between(1, 12)}, any_window},
       vector,
       {kRelu, {}, random.below(2) == 0},
       true,
       random}};
}

void check_packed_case(Checks& checks, Device device, const PackedCase& packed) {
  // About twice the rounding of the output's type.
  const double rounding = gpu_precision().evaluation == DType::kF16 ? 1e-3 : 8e-3;
  const double tolerance = device == Device::kCpu ? 1e-5 : 1.2 * rounding;
  for (const auto& kernel : pack_sparse_variants(device, packed.weight, packed.spec)) {
    checks.run(kernel->description(), tolerance, packed.label,
               [&] { return relative_error(packed.run(*kernel, device), packed.expected, 1); });
  }
  // Libraries may use transforms that round on the way, so their error is held against the largest.
  const Shape filters = packed.spec.convolution ? Shape{packed.weight.rows, packed.input.dim(-1),
                                                        packed.spec.convolution->kernel_height,
                                                        packed.spec.convolution->kernel_width}
                                                : Shape{packed.weight.rows, packed.weight.columns};
  const auto dense =
      backend(device).pack_dense(packed.weight.to_dense().reshape(filters), packed.spec);
  checks.run(dense->description(), 4 * tolerance, packed.label,
             [&] { return worst_error({packed.run(*dense, device)}, {packed.expected}); });
}

/// Rounding to bytes costs a percent or two of the largest result.
void check_int8_case(Checks& checks, const PackedCase& packed) {
  PackSpec spec = packed.spec;
  spec.storage = DType::kI8;
  Backend& cpu = backend(Device::kCpu);
  for (const auto& kernel :
       {cpu.pack_sparse(packed.weight, spec), cpu.pack_dense(packed.weight.to_dense(), spec)}) {
    checks.run(kernel->description(), 4e-2, packed.label,
               [&] { return worst_error({packed.run(*kernel, Device::kCpu)}, {packed.expected}); });
  }
}

void check_training_layer(Checks& checks, Device device, const Layer& layer,
                          const std::string& precision, double tolerance, Random& random) {
  const ConvGeometry window = layer.geometry();
  const Tensor input = random.normal_tensor(layer.input);
  const Tensor weight =
      random.normal_tensor(layer.window ? Shape{layer.rows, layer.input.back(),
                                                window.kernel_height, window.kernel_width}
                                        : Shape{layer.rows, layer.columns()});
  const Tensor grad = random.normal_tensor(layer.output());
  const std::string name = (layer.window ? "convolution " : "linear ") + precision;
  checks.run(name, tolerance, layer.label(), [&] {
    const Variable x = Variable::leaf(input.to(device));
    const Variable w = Variable::leaf(weight.to(device));
    const Variable y = layer.window ? conv2d(x, w, window) : linear(x, w);
    dot(y, grad.to(device)).backward();
    return worst_error({y.value(), x.grad(), w.grad()}, plain_passes(layer, input, weight, grad));
  });
}

/// Heads of 64 columns. The lengths decide how well cuBLAS's batched matrices are aligned.
void check_training_attention(Checks& checks, Device device, int64_t queries, int64_t keys,
                              const std::string& precision, double tolerance, Random& random) {
  const Tensor states = random.normal_tensor({2, queries, 128});
  const Tensor memory = random.normal_tensor({2, keys, 128});
  const Tensor grad = random.normal_tensor(states.shape());
  const auto passes = [&](Device on) -> std::vector<Tensor> {
    const Variable x = Variable::leaf(states.to(on));
    const Variable m = Variable::leaf(memory.to(on));
    const Variable y = attend(attention_scores(x, m, 2), m);
    dot(y, grad.to(on)).backward();
    return {y.value(), x.grad(), m.grad()};
  };
  checks.run("attention " + precision, tolerance, fmt::format("{} queries, {} keys", queries, keys),
             [&] { return worst_error(passes(device), on_reference(passes)); });
}

}  // namespace

void check_training_products(Checks& checks, Device device, uint64_t seed) {
  struct Math {
    GpuPrecision::Training training;
    const char* name;
    double tolerance;
  };
  using enum GpuPrecision::Training;
  Random random(seed);
  for (const Math& math : {Math{kF32, "f32", 1e-4}, {kTf32, "tf32", 5e-3}, {kBF16, "bf16", 3e-2}}) {
    if (math.training != kF32 && !has_bf16_tensor_cores(device)) continue;
    const ScopedPrecision precision({.training = math.training});
    for (const Layer& layer : {Layer{19, {2, 5, 7}},
                               {64, {40, 32}},
                               {5, {2, 7, 6, 3}, {{3, 2, 2, 1}}},
                               {16, {2, 6, 6, 8}, {{3, 3, 1, 1}}},
                               {8, {1, 5, 5, 16}, {{1, 1, 2, 0}}}}) {
      check_training_layer(checks, device, layer, math.name, math.tolerance, random);
    }
    for (const auto& [queries, keys] : {std::pair{4, 8}, {3, 5}, {3, 6}})
      check_training_attention(checks, device, queries, keys, math.name, math.tolerance, random);
  }
}

void check_packed_kernels(Checks& checks, Device device, uint64_t seed) {
  Random random(seed);
  // Groups of 5 rows fill part of a GPU tile, and groups of 40 several.
  for (const int64_t vector : {16, 32, 64, 128, 5, 40}) {
    for (const PackedCase& packed : packed_cases(vector, random)) {
      if (device == Device::kCpu) check_int8_case(checks, packed);
      for (const DType type : {DType::kF16, DType::kBF16}) {
        if (type == DType::kBF16 && !has_bf16_tensor_cores(device)) continue;
        const ScopedPrecision precision({.evaluation = type});
        check_packed_case(checks, device, packed);
      }
    }
  }
}

}  // namespace shflbw::selftest
