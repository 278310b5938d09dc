#include <shflbw/core/backend.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/reductions.h>

namespace shflbw {
namespace {

struct RepeatRow {
  const float* row_values;
  int64_t columns;
  float* out;
  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t column) const {
    out[row * columns + column] = row_values[column];
  }
};

MatrixView rows_of(const Tensor& tensor) {
  return {tensor.data(), tensor.dim(-1)};
}

void add_bias_gradient(const Tensor& grad, InputGradients& inputs) {
  if (!inputs.wanted(2)) return;
  const int64_t outputs = grad.dim(-1);
  inputs.add(2, sum_columns(grad.device(), grad.rows(), outputs, ReadValue{grad.data(), outputs}));
}

}  // namespace

Variable linear(const Variable& x, const Variable& weight, const Variable& bias) {
  const Tensor input = x.value().plain();
  const Tensor& matrix = weight.value();
  require(matrix.rank() == 2 && input.dim(-1) == matrix.dim(1),
          "linear: input {} does not fit weight {}", input.shape(), matrix.shape());
  const int64_t tokens = input.rows();
  const int64_t outputs = matrix.dim(0);
  const int64_t features = matrix.dim(1);
  const Device device = input.device();

  const Tensor out = Tensor::empty(with_last_dim(input.shape(), outputs), device);
  if (bias.defined()) {
    require(bias.value().size() == outputs, "linear: bias {} does not fit weight {}", bias.shape(),
            matrix.shape());
    for_each_cell(device, tokens, outputs, RepeatRow{bias.value().data(), outputs, out.data()});
  }
  backend(device).gemm({tokens, outputs, features, rows_of(input), rows_of(matrix).transpose(),
                        rows_of(out), 1, bias.defined()});

  return Variable::record(
      out, {&x, &weight, &bias}, [=](const Tensor& grad, InputGradients& inputs) {
        if (inputs.wanted(0)) {
          const auto x_grad = inputs.buffer(0);
          backend(device).gemm({tokens, features, outputs, rows_of(grad), rows_of(matrix),
                                rows_of(x_grad.tensor), 1, x_grad.accumulate});
        }
        if (inputs.wanted(1)) {
          const auto weight_grad = inputs.buffer(1);
          backend(device).gemm({outputs, features, tokens, rows_of(grad).transpose(),
                                rows_of(input), rows_of(weight_grad.tensor), 1,
                                weight_grad.accumulate});
        }
        add_bias_gradient(grad, inputs);
      });
}

Variable sparse_product(const Variable& x, const std::shared_ptr<TrainingKernel>& kernel,
                        const Variable& values, const Variable& bias) {
  const Tensor input = x.value().plain();
  return Variable::record(kernel->forward(input, bias.value(), {}), {&x, &values, &bias},
                          [=](const Tensor& grad, InputGradients& inputs) {
                            ProductGradients gradients{input, grad.data(), grad.dim(-1)};
                            if (inputs.wanted(0)) gradients.input_grad = inputs.buffer(0);
                            if (inputs.wanted(1)) gradients.values_grad = inputs.buffer(1);
                            kernel->backward(gradients);
                            add_bias_gradient(grad, inputs);
                          });
}

}  // namespace shflbw
