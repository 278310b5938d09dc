#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/layers/conv2d.h>

namespace shflbw {
namespace {

std::shared_ptr<Weight> make_filters(int64_t inputs, int64_t outputs, const ConvGeometry& geometry,
                                     Weight::Pruning pruning) {
  const auto fan_out =
      static_cast<double>(outputs * geometry.kernel_height * geometry.kernel_width);
  return std::make_shared<Weight>(
      Shape{outputs, inputs, geometry.kernel_height, geometry.kernel_width},
      Init::normal(std::sqrt(2 / fan_out)), pruning, geometry);
}

}  // namespace

Conv2d::Conv2d(int64_t inputs, int64_t outputs, const ConvGeometry& geometry,
               Weight::Pruning pruning)
    : affine_(add_parameter("weight", make_filters(inputs, outputs, geometry, pruning))) {}

Variable Conv2d::forward(const Variable& images, const LayerEpilogue& epilogue) {
  require(epilogue.dropout == 0, "Conv2d does not fuse dropout");
  return affine_.forward(images, epilogue);
}

}  // namespace shflbw
