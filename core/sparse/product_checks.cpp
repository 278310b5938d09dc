#include <shflbw/core/check.h>
#include <shflbw/core/sparse/product_checks.h>

namespace shflbw {

ProductShape product_shape(int64_t rows, int64_t columns, const PackSpec& spec) {
  const ProductShape shape(rows, columns, spec.convolution);
  require(!spec.bias.defined() || spec.bias.shape() == Shape{rows},
          "a bias of shape {} does not fit {} rows", spec.bias.shape(), rows);
  require(spec.storage == DType::kF32 || spec.storage == DType::kF16 || spec.storage == DType::kI8,
          "kernels keep weights as f32, f16 or int8, not {}", to_string(spec.storage));
  return shape;
}

Shape output_shape(const ProductShape& weight, const Tensor& input, const Epilogue& epilogue) {
  Shape shape = weight.output_shape(input.shape());
  require(!epilogue.residual.defined() || epilogue.residual.shape() == shape,
          "a residual of shape {} does not fit an output of shape {}", epilogue.residual.shape(),
          shape);
  return shape;
}

}  // namespace shflbw
