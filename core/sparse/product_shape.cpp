#include <shflbw/core/check.h>
#include <shflbw/core/sparse/product_shape.h>

namespace shflbw {

ProductShape::ProductShape(int64_t row_count, int64_t column_count, const PackSpec& spec)
    : rows(row_count), columns(column_count), convolution(spec.convolution) {
  require(rows > 0 && columns > 0, "cannot pack a {} x {} weight", rows, columns);
  require(taps() > 0 && columns % taps() == 0, "{} columns do not divide into windows of {}",
          columns, taps());
  require(!spec.bias.defined() || spec.bias.shape() == Shape{rows},
          "a bias of shape {} does not fit {} rows", spec.bias.shape(), rows);
  require(spec.storage == DType::kF32 || spec.storage == DType::kF16 || spec.storage == DType::kI8,
          "kernels keep weights as f32, f16 or int8, not {}", to_string(spec.storage));
}

Shape ProductShape::output_shape(const Tensor& input, const Epilogue& epilogue) const {
  require(input.rank() > 0 && input.dim(-1) == channels(),
          "expected an input whose last extent is {}, found {}", channels(), input.shape());
  Shape shape = convolution ? convolution->output_shape(input.shape(), rows)
                            : with_last_dim(input.shape(), rows);
  require(!epilogue.residual.defined() || epilogue.residual.shape() == shape,
          "a residual of shape {} does not fit an output of shape {}", epilogue.residual.shape(),
          shape);
  return shape;
}

}  // namespace shflbw
