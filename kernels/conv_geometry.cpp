#include <shflbw/kernels/check.h>
#include <shflbw/kernels/conv_geometry.h>

namespace shflbw {

Shape ConvGeometry::output_shape(const Shape& input, int64_t channels) const {
  require(input.size() == 4, "expected images [N, H, W, C], found {}", input);
  require(stride > 0 && padding >= 0, "stride {} with padding {} is not valid", stride, padding);
  require(input[1] + 2 * padding >= kernel_height && input[2] + 2 * padding >= kernel_width,
          "a {}x{} window does not fit images {}", kernel_height, kernel_width, input);
  return {input[0], output_height(input[1]), output_width(input[2]), channels};
}

}  // namespace shflbw
