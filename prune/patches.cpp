#include <shflbw/prune/patches.h>

namespace shflbw::prune {

Patches::Patches(const Tensor& input, const std::optional<ConvGeometry>& convolution)
    : geometry_(convolution.value_or(ConvGeometry{})), images_(input.plain().to(Device::kCpu)) {
  if (!convolution) images_ = images_.reshape({images_.rows(), 1, 1, images_.dim(-1)});
}

int64_t Patches::count() const {
  return element_count(geometry_.output_shape(images_.shape(), 1));
}

int64_t Patches::width() const {
  return images_.dim(3) * geometry_.kernel_height * geometry_.kernel_width;
}

Tensor Patches::at(std::span<const int64_t> positions) const {
  Tensor patches = Tensor::zeros({std::ssize(positions), width()});
  for (int64_t i = 0; i < std::ssize(positions); ++i) {
    copy_patch(positions[i], patches.data() + i * width());
  }
  return patches;
}

void Patches::copy_patch(int64_t position, float* patch) const {
  const int64_t height = images_.dim(1);
  const int64_t width = images_.dim(2);
  const int64_t channels = images_.dim(3);
  const int64_t across = geometry_.output_width(width);
  const int64_t down = geometry_.output_height(height);
  const int64_t top = position / across % down * geometry_.stride - geometry_.padding;
  const int64_t left = position % across * geometry_.stride - geometry_.padding;
  const float* image = images_.data() + position / (across * down) * height * width * channels;
  const int64_t taps = geometry_.kernel_height * geometry_.kernel_width;
  for (int64_t tap = 0; tap < taps; ++tap) {
    const int64_t y = top + tap / geometry_.kernel_width;
    const int64_t x = left + tap % geometry_.kernel_width;
    if (y < 0 || y >= height || x < 0 || x >= width) continue;
    const float* pixel = image + (y * width + x) * channels;
    for (int64_t channel = 0; channel < channels; ++channel) {
      patch[channel * taps + tap] = pixel[channel];
    }
  }
}

}  // namespace shflbw::prune
