#include <cmath>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/rounder.h>

namespace shflbw::cpu {
namespace {

/// Passes NaN on.
ValueRange joined(ValueRange a, ValueRange b) {
  return std::isnan(b.low) ? b : ValueRange{std::min(a.low, b.low), std::max(a.high, b.high)};
}

}  // namespace

Rounder::Rounder(const ByteSimd& simd, int64_t channels, std::span<const float> balance)
    : simd_(simd), channels_(channels), balance_(balance.begin(), balance.end()) {
  require(balance.empty() || std::ssize(balance) == channels,
          "a balance of {} values does not fit {} channels", balance.size(), channels);
  for (const float factor : balance) {
    require(factor > 0 && std::isnormal(factor), "a balance cannot hold {}", factor);
    inverses_.push_back(1 / factor);
  }
}

void Rounder::round_tokens(const float* values, int tokens, float* scratch, uint8_t* bytes,
                           ByteScale* scales, PanelScales& lanes) const {
  const PanelGrid grid(tokens, simd_);
  PanelRanges ranges;
  if (scratch == nullptr) simd_.measure_panel(values, channels(), grid.vectors_in(0), ranges);
  for (int token = 0; token < tokens; ++token) {
    scales[token] = ByteScale::covering(
        scratch == nullptr ? ValueRange{ranges.lows[token], ranges.highs[token]}
                           : simd_.measure_values(values + token * channels_, channels()));
  }
  lanes = ByteScales{{}, std::span(scales, tokens)}.of_panel(grid, 0);
  round_panel(values, tokens, lanes, scratch, bytes);
}

void Rounder::round_panel(const float* values, int tokens, const PanelScales& scales,
                          float* scratch, uint8_t* bytes) const {
  const auto vectors = static_cast<int>(ceil_div(tokens, simd_.lanes));
  if (scratch == nullptr) return simd_.round_panel(values, channels(), vectors, scales, bytes);
  // So many channels are transposed at a time, which stay in L1.
  constexpr int64_t kSomeChannels = kScratchFloats / kMostPanelBytes;
  for (int64_t first = 0; first < channels_; first += kSomeChannels) {
    const Channels some = channels().part(first, kSomeChannels);
    simd_.to_panel(values + first, channels_, tokens, some.count, scratch);
    simd_.round_panel(scratch, some, vectors, scales, bytes + first * simd_.panel_width());
  }
}

/// A plain picture is measured as one run of values, which leaves no place for a balance.
HeldActivations Rounder::readable(const Activations& images, const Context& context) const {
  const bool stays_plain = images.layout.is_plain() && balance_.empty();
  return as_layout(images, stays_plain ? Layout{} : simd_.layout(), context);
}

std::vector<ByteScale> Rounder::measure_pictures(const Activations& images,
                                                 const Context& context) const {
  const HeldActivations values = readable(images, context);
  const int64_t pictures = images.shape[0];
  std::vector<ValueRange> ranges(pictures);
  if (values.layout.is_plain()) {
    const int64_t size = values.size() / pictures;
    context.for_each(pictures, values.size() / 8, 0, [&](int64_t picture, float* /*scratch*/) {
      ranges[picture] = simd_.measure_values(values.floats() + picture * size, {size});
    });
  } else {
    const PanelGrid grid(values.tokens(), simd_);
    std::vector<PanelRanges> pixels(grid.panels());
    context.for_each(grid.panels(), values.size() / 8, 0, [&](int64_t panel, float* /*scratch*/) {
      simd_.measure_panel(values.floats() + panel * grid.width * channels_, channels(),
                          grid.vectors_in(panel), pixels[panel]);
    });
    const int64_t picture_pixels = grid.tokens / pictures;
    for (int64_t picture = 0, panel = 0, lane = 0; picture < pictures; ++picture) {
      for (int64_t pixel = 0; pixel < picture_pixels; ++pixel, ++lane) {
        if (lane == grid.width) std::tie(panel, lane) = std::pair(panel + 1, 0);
        ranges[picture] =
            joined(ranges[picture], {pixels[panel].lows[lane], pixels[panel].highs[lane]});
      }
    }
  }
  std::vector<ByteScale> scales(pictures);
  std::ranges::transform(ranges, scales.begin(), ByteScale::covering);
  return scales;
}

HeldActivations Rounder::round_pictures(const Activations& images, const Context& context) const {
  const HeldActivations values = readable(images, context);
  HeldActivations bytes = make_activations(images.shape, byte_layout(simd_), context);
  const BytePanels target(bytes, balance_, {}, images.shape[0]);
  std::ranges::copy(measure_pictures(values, context), target.scales().measured.begin());
  const PanelGrid grid(values.tokens(), simd_);
  context.for_each(grid.panels(), values.size(), kScratchFloats,
                   [&](int64_t panel, float* scratch) {
                     round_panel(values.floats() + panel * grid.width * channels_,
                                 grid.tokens_in(panel), target.scales().of_panel(grid, panel),
                                 values.layout.is_plain() ? scratch : nullptr, target.panel(panel));
                   });
  return bytes;
}

}  // namespace shflbw::cpu
