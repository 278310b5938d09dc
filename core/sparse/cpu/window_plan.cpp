#include <numeric>

#include <shflbw/core/sparse/cpu/window_plan.h>

namespace shflbw::cpu {

WindowPlan::WindowPlan(const Shape& images, const ConvGeometry& window, const Simd& simd)
    : images_(images),
      window_(window),
      simd_(&simd),
      output_height_(window.output_height(images[1])),
      output_width_(window.output_width(images[2])) {
  const int64_t width = simd.panel_width();
  const int64_t input_pixels = images[1] * images[2];
  const int64_t output_pixels = output_height_ * output_width_;
  period_images_ = width / std::gcd(width, std::gcd(input_pixels, output_pixels));
  period_input_panels_ = period_images_ * input_pixels / width;
  period_output_panels_ = period_images_ * output_pixels / width;
  images_[0] = std::min(images[0], period_images_);

  for (int64_t first = 0; first < images_[0] * output_pixels; first += width) {
    input_ends_.push_back(input_ends_.empty() ? 0 : input_ends_.back());
    for (int64_t tap = 0; tap < window.kernel_height * window.kernel_width; ++tap) {
      for (int64_t pixel = first; pixel < first + width; pixel += simd.lanes) add_picks(pixel, tap);
    }
  }
}

bool WindowPlan::covers(const Shape& images) const {
  return std::min(images[0], period_images_) <= images_[0] &&
         std::equal(images.begin() + 1, images.end(), images_.begin() + 1);
}

int64_t WindowPlan::source_pixel(int64_t pixel, int64_t tap) const {
  const int64_t row = pixel / output_width_;
  const int64_t image = row / output_height_;
  const int64_t y =
      row % output_height_ * window_.stride - window_.padding + tap / window_.kernel_width;
  const int64_t x =
      pixel % output_width_ * window_.stride - window_.padding + tap % window_.kernel_width;
  const bool is_inside = image < images_[0] && y >= 0 && y < images_[1] && x >= 0 && x < images_[2];
  return is_inside ? (image * images_[1] + y) * images_[2] + x : -1;
}

void WindowPlan::add_picks(int64_t first_pixel, int64_t tap) {
  const PanelGrid grid(0, *simd_);
  LanePick nothing{};
  nothing.lanes.fill(-1);
  picks_.push_back(nothing);
  int sources = 0;  // Of the last pick. Sources ascend with the lane, so none comes back.
  for (int lane = 0; lane < grid.lanes; ++lane) {
    const int64_t pixel = source_pixel(first_pixel + lane, tap);
    if (pixel < 0) continue;
    const int64_t source = grid.vector_offset(pixel / grid.lanes, images_[3]);
    if (sources == 0 || picks_.back().sources[sources - 1] != source) {
      if (sources == 2) picks_.push_back(nothing);
      sources = sources % 2 + 1;
      picks_.back().sources[sources - 1] = picks_.back().sources[1] = source;
    }
    picks_.back().lanes[lane] =
        static_cast<int8_t>(int64_t{sources - 1} * grid.lanes + pixel % grid.lanes);
    input_ends_.back() = std::max(input_ends_.back(), pixel / grid.width + 1);
  }
  pick_starts_.push_back(static_cast<int32_t>(picks_.size()));
}

void WindowPlan::stitch(const Tensor& input, const ColumnBlock& block, int64_t panel, int vectors,
                        float* staged) const {
  const PanelGrid grid(input.rows(), *simd_);
  // Lanes past the last output pixel would pick from images that are not there.
  const int64_t last_vector = grid.vector_offset((grid.tokens - 1) / grid.lanes, images_[3]);
  const int64_t width = grid.width;
  const int64_t taps = window_.kernel_height * window_.kernel_width;
  const int64_t shift = panel / period_output_panels_ * period_input_panels_ * images_[3] * width;
  const int32_t* starts = &pick_starts_[panel % period_output_panels_ * taps * kPanelVectors];
  for (int64_t tap = 0; tap < taps; ++tap, starts += kPanelVectors) {
    const int32_t slot = block.tap_starts[tap];
    const int channels = block.tap_starts[tap + 1] - slot;
    for (int64_t v = 0; v < vectors && channels > 0; ++v) {
      simd_->stitch({floats_of(input), shift, last_vector, &picks_[starts[v]],
                     starts[v + 1] - starts[v], &block.channels[slot], channels,
                     staged + slot * width + v * simd_->lanes});
    }
  }
}

int64_t WindowPlan::input_end(int64_t panel) const {
  return panel / period_output_panels_ * period_input_panels_ +
         input_ends_[panel % period_output_panels_];
}

}  // namespace shflbw::cpu
