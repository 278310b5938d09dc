#pragma once

// The backward pass of a seeded layer on a training kernel, and by the definition.

#include <numeric>

#include <shflbw/core/cpu/cpu_backend.h>

#include "support/random_layers.h"

namespace shflbw::test {

struct LayerGradients {
  Tensor input;
  /// [M, K], with zeros where the mask prunes.
  Tensor weight;
};

inline std::unique_ptr<TrainingKernel> training_kernel(const Layer& layer) {
  return cpu::pack_for_training(layer.weight.to_dense(), layer.weight.mask(),
                                layer.spec.convolution);
}

/// The gradients start as NaN, which shows any that the kernel leaves unwritten.
inline LayerGradients gradients_on(TrainingKernel& kernel, const Layer& layer,
                                   const Tensor& output_grad) {
  const Tensor input_grad = Tensor::empty(layer.input.shape());
  const Tensor values_grad = Tensor::empty_like(kernel.values());
  for (const Tensor& grad : {input_grad, values_grad}) std::fill_n(grad.data(), grad.size(), NAN);
  kernel.backward({layer.input.plain(),
                   output_grad.data(),
                   layer.weight.rows,
                   {input_grad, false},
                   {values_grad, false}});
  return {input_grad, kernel.whole_of(values_grad)};
}

/// Those of the masked dense layer, summed in double precision.
inline LayerGradients expected_gradients(const Layer& layer, const Tensor& output_grad) {
  const Tensor input = layer.input.plain();
  // Unfolding the entries' own numbers, counted from 1, tells where each column comes from.
  const Tensor numbers = Tensor::empty(input.shape());
  std::iota(numbers.data(), numbers.data() + numbers.size(), 1.F);
  const std::vector<float> sources =
      layer.spec.convolution ? unfolded(numbers, *layer.spec.convolution) : numbers.to_vector();
  const std::vector<float> inputs = input.to_vector();
  const std::vector<float> weights = layer.weight.to_dense().to_vector();
  const std::vector<uint8_t> keep = layer.weight.mask().expand().to_vector<uint8_t>();
  const std::vector<float> grads = output_grad.to_vector();
  const int64_t rows = layer.weight.rows;
  const int64_t columns = layer.weight.columns;
  std::vector<double> input_grad(inputs.size());
  std::vector<double> weight_grad(weights.size());
  for (int64_t at = 0; at < output_grad.size(); ++at) {
    const double grad = grads[at];
    const float* token = sources.data() + at / rows * columns;
    const int64_t row = at % rows * columns;
    for (int64_t k = 0; k < columns; ++k) {
      if (keep[row + k] == 0 || token[k] == 0) continue;
      const int64_t source = static_cast<int64_t>(token[k]) - 1;
      input_grad[source] += grad * weights[row + k];
      weight_grad[row + k] += grad * inputs[source];
    }
  }
  const auto rounded = [](const std::vector<double>& sums, const Shape& shape) {
    return Tensor::from(std::vector<float>(sums.begin(), sums.end()), shape);
  };
  return {rounded(input_grad, input.shape()), rounded(weight_grad, {rows, columns})};
}

}  // namespace shflbw::test
