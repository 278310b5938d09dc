#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/packed_weight.h>
#include <shflbw/kernels/cpu/panels.h>

namespace shflbw::cpu {

void PackedWeight::multiply(const Product& product, const Context& context) const {
  const Shape shape = shape_.output_shape(product.input.shape);
  const Activations& output = product.output;
  require(output.shape == shape, "this product gives {}, not {}", shape, output.shape);
  require(!product.residual.defined() || product.residual.shape == shape,
          "a residual of shape {} does not fit an output of shape {}", product.residual.shape,
          shape);
  if (product.norm) require_fit(*product.norm, shape_.rows);
  if (output.size() == 0) return;
  require(product.input.size() > 0, "images {} have no pixels", product.input.shape);
  if (output.layout.is_plain() || output.layout == panels() ||
      output.layout == own_layout(product.input, product.activation)) {
    return multiply_checked(product, context);
  }
  const HeldActivations result = make_activations(shape, panels(), context);
  multiply_checked({product.input, result, product.activation, product.residual, product.norm},
                   context);
  convert(result, output, context);
}

}  // namespace shflbw::cpu
