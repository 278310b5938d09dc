#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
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
    : weight_(add_parameter("weight", make_filters(inputs, outputs, geometry, pruning))) {}

Variable Conv2d::forward(const Variable& images, const Fused& fused) {
  require(fused.dropout == 0, "Conv2d does not fuse dropout");
  if (weight_.state() == Weight::State::kPacked) {
    return weight_.apply_packed(images.value(), fused.epilogue());
  }
  const Variable product = weight_.apply(images);
  if (norm_ == nullptr) {
    return activate(fused.residual.defined() ? add(product, fused.residual) : product,
                    fused.activation);
  }
  const bool relu = fused.activation == Activation::kRelu;
  return activate(norm_->forward(product, relu, fused.residual),
                  relu ? Activation::kNone : fused.activation);
}

void Conv2d::pack_own_weights(Kernels kernels) {
  const ChannelAffine affine = norm_ != nullptr ? norm_->folded() : ChannelAffine{};
  weight_.pack(kernels, affine.shift, affine.scale);
}

}  // namespace shflbw
