#include <numeric>

#include <shflbw/core/sparse/cpu/window_plan.h>

namespace shflbw::cpu {
namespace {

/// Covers `offsets`, one for each lane and negative for none, with as few picks as it can. With
/// `in_place` no lane moves; then a source may be negative.
std::vector<LanePick> picks_for(const std::vector<int64_t>& offsets, bool in_place) {
  const int64_t lanes = std::ssize(offsets);
  std::vector<LanePick> picks;
  for (int64_t lane = 0; lane < lanes; ++lane) {
    if (offsets[lane] < 0) continue;
    const int64_t source = in_place ? offsets[lane] - lane : offsets[lane];
    // Offsets ascend with the lane, so no earlier pick can serve.
    if (picks.empty() ||
        (in_place ? source != picks.back().source : source >= picks.back().source + lanes)) {
      picks.push_back({source});
      picks.back().lanes.fill(-1);
    }
    picks.back().lanes[lane] = static_cast<int8_t>(offsets[lane] - picks.back().source);
  }
  return picks;
}

}  // namespace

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
      for (int64_t pixel = first; pixel < first + width; pixel += simd.lanes)
        add_stitch(pixel, tap);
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

void WindowPlan::add_stitch(int64_t first_pixel, int64_t tap) {
  const PanelGrid grid(0, *simd_);
  std::vector<int64_t> offsets(grid.lanes, -1);
  for (int lane = 0; lane < grid.lanes; ++lane) {
    const int64_t pixel = source_pixel(first_pixel + lane, tap);
    if (pixel < 0) continue;
    offsets[lane] = grid.offset_of(pixel, images_[3]);
    input_ends_.back() = std::max(input_ends_.back(), pixel / grid.width + 1);
  }
  std::vector<LanePick> picks = picks_for(offsets, true);
  const bool only_masks =
      picks.size() <= 2 && std::ranges::all_of(picks, [](auto pick) { return pick.source >= 0; });
  if (!only_masks) picks = picks_for(offsets, false);
  stitches_.push_back(
      {static_cast<int32_t>(picks_.size()), static_cast<int16_t>(picks.size()), only_masks});
  picks_.insert(picks_.end(), picks.begin(), picks.end());
}

void WindowPlan::stitch(const Tensor& input, const ColumnBlock& block, int64_t panel, Span vectors,
                        float* staged) const {
  const PanelGrid grid(images_[1] * images_[2] * input.dim(0), *simd_);
  const int64_t taps = window_.kernel_height * window_.kernel_width;
  const int64_t period = panel / period_output_panels_;
  // Lanes past the last output pixel would pick from images that are not there.
  simd_->stitch({floats_of(input), period * period_input_panels_ * images_[3] * grid.width,
                 grid.offset_of(grid.tokens - 1, images_[3]),
                 &stitches_[panel % period_output_panels_ * taps * kPanelVectors + vectors.begin],
                 picks_.data(), static_cast<int>(vectors.size()), block.tap_starts,
                 block.channel_offsets.data(), staged});
}

int64_t WindowPlan::input_end(int64_t panel) const {
  return panel / period_output_panels_ * period_input_panels_ +
         input_ends_[panel % period_output_panels_];
}

}  // namespace shflbw::cpu
