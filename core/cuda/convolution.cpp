// The convolutions of training: brings the engine's tensors into the form that cuDNN takes.

#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/dnn.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/gpu_precision.h>

namespace shflbw::cuda {
namespace {

Layout training_layout() {
  const bool is_bf16 = gpu_precision().training == GpuPrecision::Training::kBF16;
  return {Layout::Order::kRows, is_bf16 ? DType::kBF16 : DType::kF32};
}

int64_t taps_of(const Convolution& conv) {
  return conv.geometry.kernel_height * conv.geometry.kernel_width;
}

/// A slice may start anywhere, but cuDNN's kernels move 16 bytes at a time.
Tensor images_to_read(const Tensor& images) {
  const Tensor converted = to_layout(images, training_layout());
  return reinterpret_cast<uintptr_t>(converted.raw()) % 16 == 0 ? converted : converted.clone();
}

Tensor filters_to_read(const Convolution& conv) {
  if (taps_of(conv) == 1) return images_to_read(conv.filters);
  Tensor filters = empty_in(training_layout(), conv.filters.shape());
  swap_inner_axes(conv.filters, filters, conv.filters.dim(1), taps_of(conv));
  return filters;
}

/// Runs a pass whose result is the images `conv.*result`.
void run_into(ConvPass pass, Convolution conv, Tensor Convolution::* result) {
  const Tensor wanted = conv.*result;
  if (training_layout() != Layout{}) conv.*result = empty_in(training_layout(), wanted.shape());
  run_convolution(pass, conv);
  if (training_layout() != Layout{}) finish_rows(conv.*result, wanted);
}

}  // namespace

void conv_forward(const Convolution& conv) {
  if (conv.output.size() == 0) return;
  run_into(ConvPass::kForward,
           {conv.geometry, images_to_read(conv.input), filters_to_read(conv), conv.output},
           &Convolution::output);
}

void conv_backward_input(const Convolution& conv) {
  if (conv.input.size() == 0) return;
  run_into(ConvPass::kBackwardInput,
           {conv.geometry, conv.input, filters_to_read(conv), images_to_read(conv.output)},
           &Convolution::input);
}

void conv_backward_filters(const Convolution& conv) {
  if (conv.input.size() == 0) return backend().set_zero(conv.filters.raw(), conv.filters.bytes());
  const Tensor filters = empty_in(training_layout(), conv.filters.shape());
  run_convolution(ConvPass::kBackwardFilters, {conv.geometry, images_to_read(conv.input), filters,
                                               images_to_read(conv.output)});
  swap_inner_axes(filters, conv.filters, taps_of(conv), conv.filters.dim(1));
}

}  // namespace shflbw::cuda
