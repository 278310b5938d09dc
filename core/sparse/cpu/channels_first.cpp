#include <algorithm>
#include <cstring>

#include <shflbw/core/check.h>
#include <shflbw/core/sparse/cpu/channels_first.h>
#include <shflbw/core/sparse/cpu/panels.h>
#include <shflbw/core/sparse/int8/byte_simd.h>

namespace shflbw::cpu {
namespace {

/// Runs are short, so a call of memcpy would cost more than the copy.
inline void copy_run(const float* source, int64_t count, float* target) {
  constexpr int64_t kStep = 16;
  if (count < kStep) {
    std::copy_n(source, count, target);
    return;
  }
  for (int64_t at = 0; at + kStep < count; at += kStep)
    std::memcpy(target + at, source + at, kStep * sizeof(float));
  std::memcpy(target + count - kStep, source + count - kStep, kStep * sizeof(float));
}

/// Calls `copy(in_images, in_panels, count)` with the offsets of each run of pixels that lies in
/// one piece in both layouts. `shape` is [N, H, W, C].
template <class Copy>
void for_each_run(const Shape& shape, const PanelFormat& format, const Copy& copy) {
  // The prefetcher follows so many channels at once.
  constexpr int64_t kChannelsAtOnce = 8;
  const int64_t pixels = shape[1] * shape[2];
  const int64_t channels = shape[3];
  const PanelGrid grid(shape[0] * pixels, format);
  const int parts = threads_for(element_count(shape) / 4);
  run_parts(parts, [&](int part) {
    const Span own = Span{0, channels}.part(part, parts);
    for (int64_t first = own.begin; first < own.end; first += kChannelsAtOnce) {
      for (int64_t token = 0; token < grid.tokens;) {
        const int64_t pixel = token % pixels;
        const int64_t count = std::min(pixels - pixel, grid.width - token % grid.width);
        const int64_t in_images = (token - pixel) * channels + pixel;
        const int64_t in_panels = grid.offset_of(token, channels);
        for (int64_t c = first; c < std::min(own.end, first + kChannelsAtOnce); ++c)
          copy(in_images + c * pixels, in_panels + c * grid.width, count);
        token += count;
      }
    }
  });
}

Tensor channels_first_to_panels(const Tensor& images, const PanelFormat& format) {
  Tensor panels =
      empty_panels({images.dim(0), images.dim(2), images.dim(3), images.dim(1)}, format);
  const float* source = images.data();
  float* target = floats_of(panels);
  // The lanes past the last pixel are multiplied too, and leftovers there could be slow denormals.
  const int64_t last_panel = PanelGrid(panels.rows(), format).panels() - 1;
  const int64_t panel_size = format.panel_width() * images.dim(1);
  std::fill_n(target + last_panel * panel_size, panel_size, 0.F);
  for_each_run(panels.shape(), format, [=](int64_t in_images, int64_t in_panels, int64_t count) {
    copy_run(source + in_images, count, target + in_panels);
  });
  return panels;
}

Tensor panels_to_channels_first(const Tensor& panels, const PanelFormat& format) {
  Tensor images = Tensor::empty({panels.dim(0), panels.dim(3), panels.dim(1), panels.dim(2)});
  const float* source = floats_of(panels);
  float* target = images.data();
  for_each_run(panels.shape(), format, [=](int64_t in_images, int64_t in_panels, int64_t count) {
    copy_run(source + in_panels, count, target + in_images);
  });
  return images;
}

}  // namespace

Tensor apply_channels_first(PackedKernel& kernel, DType storage, const Tensor& images) {
  require(images.rank() == 4 && images.size() > 0, "{} is not a batch of images", images.shape());
  const PanelFormat& format =
      storage == DType::kI8
          ? static_cast<const PanelFormat&>(byte_simd_for(active_isa(), uses_dot_product()))
          : simd_for(active_isa());
  const Tensor output =
      kernel.apply(channels_first_to_panels(images, format), {.keep_layout = true});
  return panels_to_channels_first(as_panels(output, format), format);
}

}  // namespace shflbw::cpu
