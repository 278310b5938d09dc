#include <map>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/int8/byte_window.h>

namespace shflbw::cpu {
namespace {

bool is_single_pixel(const ConvGeometry& window) {
  return window.kernel_height == 1 && window.kernel_width == 1 && window.padding == 0;
}

/// How far a tap lies from the first shift of the first phase.
int64_t distance_of(int64_t tap, const ConvGeometry& window) {
  return round_up(window.padding, window.stride) - window.padding + tap;
}

ConvGeometry over_phases(const ConvGeometry& window) {
  return {distance_of(window.kernel_height - 1, window) / window.stride + 1,
          distance_of(window.kernel_width - 1, window) / window.stride + 1, 1,
          ceil_div(window.padding, window.stride)};
}

}  // namespace

ByteWindow::ByteWindow(const ConvGeometry& window, const std::vector<uint8_t>& is_kept,
                       Padding padding, const ByteSimd& simd)
    : simd_(simd),
      window_(window),
      padding_(padding),
      channels_(std::ssize(is_kept) / (window.kernel_height * window.kernel_width)),
      phases_(is_single_pixel(window) ? 1 : window.stride),
      shifts_(over_phases(window)),
      reads_in_place_(is_single_pixel(window)),
      slot_of_(natural_row_order(std::ssize(is_kept), 1)) {
  if (!reads_in_place_) assign_slots(is_kept);
  if (window.stride == 1) return;
  phase_block_.tap_starts = {0};
  for (int64_t phase = 0; phase < phases_ * phases_; ++phase) {
    for (int32_t channel = 0; channel < channels_; ++channel)
      phase_block_.channel_offsets.push_back(channel * simd.panel_width());
    phase_block_.tap_starts.push_back(static_cast<int32_t>(phase_block_.slots()));
  }
}

void ByteWindow::assign_slots(const std::vector<uint8_t>& is_kept) {
  const int64_t taps = window_.kernel_height * window_.kernel_width;
  const int64_t stride = window_.stride;
  block_.tap_starts = {0};
  for (int64_t shift = 0; shift < shifts_.kernel_height * shifts_.kernel_width; ++shift) {
    for (int64_t tap = 0; tap < taps; ++tap) {
      const int64_t y = distance_of(tap / window_.kernel_width, window_);
      const int64_t x = distance_of(tap % window_.kernel_width, window_);
      if (y / stride * shifts_.kernel_width + x / stride != shift) continue;
      const int64_t first_channel = (y % stride * phases_ + x % stride) * channels_;
      for (int64_t channel = 0; channel < channels_; ++channel) {
        if (is_kept[channel * taps + tap] == 0) continue;
        slot_of_[channel * taps + tap] = static_cast<int32_t>(block_.slots());
        block_.channel_offsets.push_back(
            static_cast<int32_t>((first_channel + channel) * simd_.panel_width()));
      }
    }
    block_.tap_starts.push_back(static_cast<int32_t>(block_.slots()));
  }
}

const uint8_t* ByteWindow::padding_of(const PanelScales& scales) const {
  static constexpr std::array<uint8_t, kMostPanelBytes> kLowest{};
  return padding_ == Padding::kZero ? scales.zero_bytes.data() : kLowest.data();
}

ByteInput ByteWindow::prepare(ByteInput images) {
  if (reads_in_place_ && window_.stride == 1) return images;
  const Shape shape = images.bytes.shape();
  const Shape output = window_.output_shape(shape, 1);
  if (planned_.empty() || shape[1] != planned_[1] || shape[2] != planned_[2]) plan_.reset();
  planned_ = shape;
  if (window_.stride > 1) images = split_into_phases(std::move(images));
  if (!reads_in_place_ && (!plan_ || !plan_->covers(images.bytes.shape()))) {
    const int width = simd_.panel_width();
    plan_.emplace(images.bytes.shape(), shifts_, output,
                  PickRule{width, width, PickRule::Lanes::kStay});
  }
  return images;
}

ByteInput ByteWindow::split_into_phases(ByteInput images) {
  const Shape& shape = images.bytes.shape();
  const Shape split{shape[0], ceil_div(shape[1], window_.stride),
                    ceil_div(shape[2], window_.stride), phase_block_.slots()};
  if (!phase_plan_ || !phase_plan_->covers(shape)) {
    phase_plan_.emplace(shape, ConvGeometry{phases_, phases_, window_.stride, 0}, split,
                        PickRule{kShuffleBytes, simd_.panel_width(), PickRule::Lanes::kMove});
  }
  Tensor phases = empty_bytes(split, simd_, scale_of(images.bytes));
  const PanelGrid grid(phases.rows(), simd_);
  for_each_panel(grid, phases.size() / 4, 0, [&](int64_t panel, float* /*scratch*/) {
    const PanelScales scales = images.scales_of(grid, panel);
    simd_.shuffle_window({panel_of(images.bytes, 0), phase_plan_->picks_of(panel, shape[0]),
                          phase_block_.tap_starts, phase_block_.channel_offsets.data(),
                          padding_of(scales), panel_of(phases, panel)});
  });
  return {std::move(phases), std::move(images.scales)};
}

const uint8_t* ByteWindow::stage(const ByteInput& prepared, int64_t panel,
                                 const PanelScales& scales, uint8_t* scratch) const {
  if (reads_in_place_) return panel_of(prepared.bytes, panel);
  simd_.mask_window({panel_of(prepared.bytes, 0), plan_->picks_of(panel, prepared.bytes.shape()[0]),
                     block_.tap_starts, block_.channel_offsets.data(), padding_of(scales),
                     scratch});
  return scratch;
}

Tensor max_pool_bytes(const Tensor& images, const ConvGeometry& window) {
  const ByteSimd& simd = simd_of(images);
  const int64_t channels = images.dim(-1);
  const int64_t taps = window.kernel_height * window.kernel_width;
  // An op has no kernel in which to keep its plans.
  static thread_local std::map<std::tuple<ConvGeometry, int64_t, int>, ByteWindow> windows;
  const auto key = std::tuple(window, channels, images.layout());
  if (!windows.contains(key)) {
    windows.try_emplace(key, window, std::vector<uint8_t>(channels * taps, 1),
                        ByteWindow::Padding::kLowest, simd);
  }
  ByteWindow& stager = windows.at(key);
  const ByteInput prepared = stager.prepare({images});
  Tensor output =
      empty_bytes(window.output_shape(images.shape(), channels), simd, scale_of(images));
  const PanelGrid grid(output.rows(), simd);
  const PanelScales unused{};
  // Staged taps each have all channels, in order.
  for_each_panel(grid, output.size() * taps / 16, stager.staged_bytes() / 4,
                 [&](int64_t panel, float* scratch) {
                   simd.keep_largest(
                       stager.stage(prepared, panel, unused, reinterpret_cast<uint8_t*>(scratch)),
                       taps, channels * grid.width, panel_of(output, panel));
                 });
  return output;
}

}  // namespace shflbw::cpu
