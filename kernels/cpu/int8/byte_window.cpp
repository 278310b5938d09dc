#include <numeric>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/byte_window.h>
#include <shflbw/kernels/cpu/packed_weight.h>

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
      slot_of_(is_kept.size()) {
  std::iota(slot_of_.begin(), slot_of_.end(), 0);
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

ByteWindow::Prepared ByteWindow::prepare(const BytePanels& images, const Context& context) const {
  Prepared prepared = window_.stride > 1 ? split_into_phases(images, context) : Prepared{images};
  if (reads_in_place_) return prepared;
  const int width = simd_.panel_width();
  prepared.plan = WindowPlan::remembered(prepared.bytes.shape(), shifts_,
                                         window_.output_shape(images.shape(), 1),
                                         {width, width, PickRule::Lanes::kStay}, context.workspace);
  return prepared;
}

ByteWindow::Prepared ByteWindow::split_into_phases(const BytePanels& images,
                                                   const Context& context) const {
  const Shape& shape = images.shape();
  const Shape split{shape[0], ceil_div(shape[1], window_.stride),
                    ceil_div(shape[2], window_.stride), phase_block_.slots()};
  const auto plan = WindowPlan::remembered(
      shape, {phases_, phases_, window_.stride, 0}, split,
      {kShuffleBytes, simd_.panel_width(), PickRule::Lanes::kMove}, context.workspace);
  const HeldActivations memory = make_activations(split, byte_layout(simd_), context);
  const ByteScales& scales = images.scales();
  const BytePanels phases(memory, {}, scales.fixed, std::ssize(scales.measured));
  std::ranges::copy(scales.measured, phases.scales().measured.begin());
  const PanelGrid grid(memory.tokens(), simd_);
  context.for_each(grid.panels(), memory.size() / 4, 0, [&](int64_t panel, float* /*scratch*/) {
    const PanelScales lanes = scales.of_panel(grid, panel);
    simd_.shuffle_window({images.panel(0), plan->picks_of(panel, shape[0]), phase_block_.tap_starts,
                          phase_block_.channel_offsets.data(), padding_of(lanes),
                          phases.panel(panel)});
  });
  return {phases, memory.memory};
}

const uint8_t* ByteWindow::stage(const Prepared& prepared, int64_t panel, const PanelScales& scales,
                                 uint8_t* scratch) const {
  if (reads_in_place_) return prepared.bytes.panel(panel);
  simd_.mask_window({prepared.bytes.panel(0),
                     prepared.plan->picks_of(panel, prepared.bytes.shape()[0]), block_.tap_starts,
                     block_.channel_offsets.data(), padding_of(scales), scratch});
  return scratch;
}

void max_pool_bytes(const Activations& images, const ConvGeometry& window,
                    const Activations& output, const Context& context) {
  const int64_t channels = images.channels();
  require(images.layout.is_in_bytes() && output.layout == images.layout &&
              output.shape == window.output_shape(images.shape, channels),
          "pooling bytes of shape {} does not give these of shape {}", images.shape, output.shape);
  if (output.size() == 0) return;
  const ByteSimd& simd = simd_of(images);
  const BytePanels source(images);
  const std::span measured = source.scales().measured;
  require(measured.empty() || std::ssize(measured) == images.shape[0],
          "bytes that have a scale for each token cannot be pooled");
  const int64_t taps = window.kernel_height * window.kernel_width;
  const auto stager = context.workspace.remembered<ByteWindow>(
      {'P', window.kernel_height, window.kernel_width, window.stride, window.padding, channels,
       simd.panel_width()},
      [&] {
        return ByteWindow(window, std::vector<uint8_t>(channels * taps, 1),
                          ByteWindow::Padding::kLowest, simd);
      });
  const ByteWindow::Prepared prepared = stager->prepare(source, context);
  const BytePanels target(output, source.balance(), source.scales().fixed, std::ssize(measured));
  std::ranges::copy(measured, target.scales().measured.begin());
  const PanelGrid grid(output.tokens(), simd);
  const PanelScales unused{};
  // Staged taps each have all channels, in order.
  const auto pool = [&](int64_t panel, float* scratch) {
    simd.keep_largest(stager->stage(prepared, panel, unused, reinterpret_cast<uint8_t*>(scratch)),
                      taps, channels * grid.width, target.panel(panel));
  };
  context.for_each(grid.panels(), output.size() * taps / 16, stager->staged_bytes() / 4, pool);
}

}  // namespace shflbw::cpu
