#include <shflbw/core/ops/layer_norm.h>
#include <shflbw/layers/norm.h>

namespace shflbw {

BatchNorm2d::BatchNorm2d(int64_t channels)
    : weight_(add_parameter("weight", {channels}, Init::constant(1))),
      bias_(add_parameter("bias", {channels}, Init::constant(0))),
      running_mean_(add_parameter("running_mean", {channels}, Init::constant(0),
                                  Parameter::Role::kStatistic)),
      running_variance_(add_parameter("running_var", {channels}, Init::constant(1),
                                      Parameter::Role::kStatistic)) {}

Variable BatchNorm2d::forward(const Variable& images, bool relu, const Variable& residual) {
  return batch_norm(images, state(), is_training(), relu, residual);
}

BatchNormState BatchNorm2d::state() const {
  return {weight_.variable(), bias_.variable(), running_mean_.value(), running_variance_.value()};
}

LayerNorm::LayerNorm(int64_t width)
    : weight_(add_parameter("weight", {width}, Init::constant(1))),
      bias_(add_parameter("bias", {width}, Init::constant(0))) {}

Variable LayerNorm::forward(const Variable& x, Layout layout) const {
  if (layout.is_plain()) return layer_norm(x, weight_.variable(), bias_.variable());
  return layer_norm_into(layout, x.value(), weight_.value(), bias_.value());
}

}  // namespace shflbw
