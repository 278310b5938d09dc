#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/layers/masking.h>

namespace shflbw {
namespace {

/// A strided 1 x 1 filter trains on a copy of the few pixels that it reads.
bool skips_pixels(const std::optional<ConvGeometry>& window) {
  return window && window->stride > 1 && *window == ConvGeometry{.stride = window->stride};
}

}  // namespace

void Masking::set(Mask mask, std::optional<Device> device) {
  *this = {};
  if (device) keep_ = mask.expand().to(*device);
  mask_ = std::move(mask);
}

void Masking::compact(const Tensor& whole, const std::optional<ConvGeometry>& convolution) {
  if (kernel_) {
    kernel_->values().copy_from(kernel_->kept_of(whole));
  } else {
    kernel_ = cpu::pack_for_training(whole, *mask(),
                                     skips_pixels(convolution) ? ConvGeometry{} : convolution);
  }
  kept_ = Variable::leaf(kernel_->values());
  keep_ = {};
}

Tensor Masking::expand() {
  Tensor whole = kernel_->whole_of(kept_.value());
  keep_ = mask()->expand();
  kept_ = {};
  return whole;
}

Variable Masking::multiply(const Variable& input, const Variable& bias,
                           const std::optional<ConvGeometry>& convolution) const {
  const Variable read = skips_pixels(convolution)
                            ? subsample_and_pad(input, convolution->stride, input.dim(-1))
                            : input;
  return sparse_product(read, kernel_, kept_, bias);
}

}  // namespace shflbw
