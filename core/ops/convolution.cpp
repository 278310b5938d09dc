#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/ops/convolution.h>

namespace shflbw {

Variable conv2d(const Variable& images, const Variable& filters, const ConvGeometry& geometry) {
  const Tensor input = images.value().plain();
  const Tensor& weight = filters.value();
  const Device device = input.device();
  const Tensor out = Tensor::empty(geometry.output_shape(input.shape(), weight.dim(0)), device);
  const Shape fitting = {weight.dim(0), input.dim(3), geometry.kernel_height,
                         geometry.kernel_width};
  require(weight.shape() == fitting, "conv2d: images {} need filters {}, found {}", input.shape(),
          fitting, weight.shape());
  backend(device).conv_forward({geometry, input, weight, out});

  return Variable::record(
      out, {&images, &filters}, [=](const Tensor& grad, InputGradients& inputs) {
        if (inputs.wanted(0)) {
          Tensor images_grad = Tensor::empty_like(input);
          backend(device).conv_backward_input({geometry, images_grad, weight, grad});
          inputs.add(0, std::move(images_grad));
        }
        if (inputs.wanted(1)) {
          Tensor filters_grad = Tensor::empty_like(weight);
          backend(device).conv_backward_filters({geometry, input, filters_grad, grad});
          inputs.add(1, std::move(filters_grad));
        }
      });
}

}  // namespace shflbw
