#include <numeric>

#include <shflbw/kernels/cpu/window_plan.h>

namespace shflbw::cpu {
namespace {

int64_t images_in_period(const Shape& images, const Shape& output, int64_t width) {
  return width / std::gcd(width, std::gcd(images[1] * images[2], output[1] * output[2]));
}

}  // namespace

WindowPlan::WindowPlan(Shape images, const ConvGeometry& window, const Shape& output,
                       const PickRule& rule)
    : images_(std::move(images)),
      window_(window),
      rule_(rule),
      output_height_(output[1]),
      output_width_(output[2]) {
  const int64_t width = rule.width;
  const int64_t input_pixels = images_[1] * images_[2];
  const int64_t output_pixels = output_height_ * output_width_;
  period_images_ = images_in_period(images_, output, width);
  period_input_panels_ = period_images_ * input_pixels / width;
  period_output_panels_ = period_images_ * output_pixels / width;
  images_[0] = std::min(images_[0], period_images_);

  for (int64_t first = 0; first < images_[0] * output_pixels; first += width) {
    input_ends_.push_back(input_ends_.empty() ? 0 : input_ends_.back());
    for (int64_t tap = 0; tap < window.kernel_height * window.kernel_width; ++tap) {
      for (int64_t pixel = first; pixel < first + width; pixel += rule.lanes)
        add_stitch(pixel, tap);
    }
  }
}

std::shared_ptr<const WindowPlan> WindowPlan::remembered(const Shape& images,
                                                         const ConvGeometry& window,
                                                         const Shape& output, const PickRule& rule,
                                                         Workspace& workspace) {
  const int64_t planned_images = std::min(images[0], images_in_period(images, output, rule.width));
  const Workspace::PlanKey key{'W',
                               planned_images,
                               images[1],
                               images[2],
                               images[3],
                               output[1],
                               output[2],
                               window.kernel_height,
                               window.kernel_width,
                               window.stride,
                               window.padding,
                               rule.lanes,
                               rule.width,
                               static_cast<int64_t>(rule.placing)};
  return workspace.remembered<WindowPlan>(key,
                                          [&] { return WindowPlan(images, window, output, rule); });
}

int64_t WindowPlan::bytes() const {
  return static_cast<int64_t>(std::span(stitches_).size_bytes() + std::span(sources_).size_bytes() +
                              lanes_.size());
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

int64_t WindowPlan::offset_of(int64_t pixel) const {
  return pixel / rule_.width * images_[3] * rule_.width + pixel % rule_.width;
}

void WindowPlan::add_stitch(int64_t first_pixel, int64_t tap) {
  std::vector<int64_t> offsets(rule_.lanes, -1);
  for (int lane = 0; lane < rule_.lanes; ++lane) {
    const int64_t pixel = source_pixel(first_pixel + lane, tap);
    if (pixel < 0) continue;
    offsets[lane] = offset_of(pixel);
    input_ends_.back() = std::max(input_ends_.back(), pixel / rule_.width + 1);
  }
  Stitch stitch = add_picks(offsets, rule_.placing != PickRule::Lanes::kMove);
  const bool starts_outside = std::any_of(sources_.begin() + stitch.first_pick, sources_.end(),
                                          [](int64_t source) { return source < 0; });
  if (rule_.placing == PickRule::Lanes::kMayMove && (stitch.picks > 2 || starts_outside)) {
    sources_.resize(stitch.first_pick);
    lanes_.resize(sources_.size() * rule_.lanes);
    stitch = add_picks(offsets, false);
  }
  stitches_.push_back(stitch);
}

Stitch WindowPlan::add_picks(const std::vector<int64_t>& offsets, bool in_place) {
  Stitch stitch{static_cast<int32_t>(sources_.size()), 0, in_place};
  for (int lane = 0; lane < rule_.lanes; ++lane) {
    if (offsets[lane] < 0) continue;
    const int64_t source = in_place ? offsets[lane] - lane : offsets[lane];
    // Offsets ascend with the lane, so no earlier pick can serve.
    if (stitch.picks == 0 ||
        (in_place ? source != sources_.back() : source >= sources_.back() + rule_.lanes)) {
      ++stitch.picks;
      sources_.push_back(source);
      lanes_.resize(lanes_.size() + rule_.lanes, -1);
    }
    lanes_[lanes_.size() - rule_.lanes + lane] =
        static_cast<int8_t>(offsets[lane] - sources_.back());
  }
  return stitch;
}

PanelPicks WindowPlan::picks_of(int64_t panel, int64_t images) const {
  const int64_t stitches = std::ssize(stitches_) / std::ssize(input_ends_);
  const int64_t period = panel / period_output_panels_;
  // Lanes past the last output pixel would pick from images that are not there.
  return {&stitches_[panel % period_output_panels_ * stitches], sources_.data(), lanes_.data(),
          period * period_input_panels_ * images_[3] * rule_.width,
          offset_of(images * images_[1] * images_[2] - 1)};
}

int64_t WindowPlan::input_end(int64_t panel) const {
  return panel / period_output_panels_ * period_input_panels_ +
         input_ends_[panel % period_output_panels_];
}

}  // namespace shflbw::cpu
