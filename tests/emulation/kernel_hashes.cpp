// Runs the sparse kernels on seeded layers, and prints the instruction set and a line for each
// layer. All instruction sets with a fused multiply-add sum in the same order, so their lines are
// equal.
//
//   kernel_hashes RANDOM_LAYERS

#include <bit>
#include <iostream>

#include <shflbw/kernels/cpu/int8/paths.h>

#include "support/decoding_errors.h"
#include "support/int8_layers.h"
#include "support/random_gradients.h"

namespace shflbw::test {
namespace {

uint64_t hash_of(const Tensor& tensor) {
  uint64_t hash = 0;
  // Adding 0 turns -0 into 0, on which ReLU's instructions differ.
  for (const float value : tensor.to_vector())
    hash = derive_seed(hash, std::bit_cast<uint32_t>(value + 0.F));
  return hash;
}

/// The compiler contracts the formulas of GELU and swish as it likes, so their bits may differ.
/// They are compared with the exact function of the layer's own sums, and those are hashed.
uint64_t checked_hash(const Layer& layer) {
  const auto kernel = layer.sparse();
  const Tensor output = kernel->apply(layer.input, layer.epilogue);
  const Activation activation = layer.epilogue.activation;
  if (activation == Activation::kNone || activation == Activation::kRelu) return hash_of(output);
  const Tensor sums = kernel->apply(layer.input, {.residual = layer.epilogue.residual});
  const std::vector<float> activated = output.to_vector();
  for (int64_t at = 0; at < sums.size(); ++at) {
    const double exact = exact_activation(activation, sums.data()[at]);
    if (!(std::abs(activated[at] - exact) <= 1e-5 * (1 + std::abs(exact)))) {
      throw std::runtime_error("a smooth activation is wrong");
    }
  }
  return hash_of(sums);
}

void print_line(const Layer& layer) {
  std::cout << to_string(layer.input.shape()) << " M=" << layer.weight.rows
            << " V=" << layer.weight.vector << ' ' << to_string(layer.spec.storage) << ' '
            << checked_hash(layer) << '\n';
}

void print_hashes(int random_layers) {
  Random random(7);
  for (int index = 0; index < random_layers; ++index) {
    Layer layer = index % 2 == 0 ? random_linear(random) : random_convolution(random);
    if (index % 5 == 0) layer.spec.storage = DType::kF16;
    print_line(layer);
  }
  // Several blocks of columns, remnants, and weights that are streamed.
  for (const int64_t tokens : {1, 2, 7, 25, 49, 70})
    print_line(random_layer(random, 140, {tokens, 2100}));
  print_line(random_layer(random, 200, {1, 7, 7, 130}, ConvGeometry{3, 3, 1, 1}));
}

void print_int8_hashes(int random_layers) {
  Random random(8);
  for (int index = 0; index < random_layers; ++index) {
    Layer layer = index % 2 == 0 ? random_linear(random) : random_convolution(random);
    layer.spec.storage = DType::kI8;
    if (index % 4 == 1) {
      layer = as_int8(layer, random);
      layer.spec.range = {-3, 4};
      layer.epilogue = {Activation::kRelu, layer.epilogue.residual, true};
    }
    print_line(layer);
  }
  // Several chunks of quads, and whole tiles of tokens on a dense weight.
  Layer wide = random_layer(random, 64, {70, 2100});
  wide.spec.storage = DType::kI8;
  print_line(wide);
  std::cout << "dense " << hash_of(wide.dense()->apply(wide.input, {})) << '\n';
}

/// Their sums run in an order that depends on the instruction set.
void check_decoding(int trials) {
  Random random(9);
  for (int trial = 0; trial < trials; ++trial) {
    if (random_attention_error(random) > 1e-5 || random_top_tokens_error(random) > 1e-5)
      throw std::runtime_error("a decoding loop is wrong");
  }
}

/// So do those of the gradients.
void check_gradients(int trials) {
  Random random(10);
  const auto require_near = [](const Tensor& found, const Tensor& expected) {
    for (int64_t at = 0; at < expected.size(); ++at) {
      if (!(std::abs(found.data()[at] - expected.data()[at]) <= 1e-4))
        throw std::runtime_error("a sparse gradient is wrong");
    }
  };
  for (int trial = 0; trial < trials; ++trial) {
    const Layer layer = trial % 2 == 0 ? random_linear(random) : random_convolution(random);
    const Tensor output_grad = draw_values(random, layer.output_shape());
    const LayerGradients found = gradients_on(*training_kernel(layer), layer, output_grad);
    const LayerGradients expected = expected_gradients(layer, output_grad);
    require_near(found.input, expected.input);
    require_near(found.weight, expected.weight);
  }
}

}  // namespace
}  // namespace shflbw::test

int main(int count, char** words) try {
  if (count != 2) throw std::invalid_argument("usage: kernel_hashes RANDOM_LAYERS");
  std::cout << shflbw::cpu::active_int8_path().name << '\n';
  const int layers = std::stoi(words[1]);
  shflbw::test::print_hashes(layers);
  shflbw::test::print_int8_hashes(layers);
  shflbw::test::check_decoding(layers / 10);
  shflbw::test::check_gradients(layers / 2);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
