#include <cmath>
#include <cstring>
#include <limits>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/int8/byte_panels.h>

namespace shflbw::cpu {
namespace {

/// The scale, and the room for a vector that starts before the first panel.
constexpr int64_t kHeaderBytes = kMostPanelBytes;
/// Plain channels are transposed so many at a time, which stay in L1.
constexpr int64_t kRoundedChannels = 64;

/// Passes NaN on.
ValueRange joined(ValueRange a, ValueRange b) {
  return std::isnan(b.low) ? b : ValueRange{std::min(a.low, b.low), std::max(a.high, b.high)};
}

/// Measures and rounds an f32 input, which is plain or in panels as wide as those of bytes.
class InputRounder {
 public:
  InputRounder(const Tensor& input, int64_t parts, const ByteSimd& simd)
      : simd_(simd),
        is_plain_(input.layout() != simd.panel_width()),
        input_(is_plain_ ? input.plain() : input),
        grid_(input.rows(), simd),
        channels_(input.dim(-1)),
        part_tokens_(grid_.tokens / parts),
        result_{empty_bytes(input.shape(), simd), std::vector<ByteScale>(parts)} {}

  ByteInput run() && {
    // A picture must be measured whole first, but a token can be rounded while it is in cache.
    if (part_tokens_ > 1) measure_pictures();
    for_each_panel(grid_, input_.size(), kRoundedChannels * grid_.width,
                   [&](int64_t panel, float* scratch) {
                     if (part_tokens_ == 1) measure_tokens(panel);
                     round(panel, scratch);
                   });
    return std::move(result_);
  }

 private:
  const float* floats_at(int64_t panel) const {
    return floats_of(input_) + panel * grid_.width * channels_;
  }

  void measure_tokens(int64_t panel) {
    PanelRanges ranges;
    if (!is_plain_)
      simd_.measure_panel(floats_at(panel), channels_, grid_.vectors_in(panel), ranges);
    for (int token = 0; token < grid_.tokens_in(panel); ++token) {
      result_.scales[panel * grid_.width + token] = ByteScale::covering(
          is_plain_ ? simd_.measure_values(floats_at(panel) + token * channels_, channels_)
                    : ValueRange{ranges.lows[token], ranges.highs[token]});
    }
  }

  void measure_pictures() {
    const int64_t pictures = std::ssize(result_.scales);
    std::vector<ValueRange> ranges(pictures);
    if (is_plain_) {
      const int parts = threads_for(input_.size() / 8);
      const int64_t size = part_tokens_ * channels_;
      run_parts(parts, [&](int part) {
        const Span own = Span{0, pictures}.part(part, parts);
        for (int64_t picture = own.begin; picture < own.end; ++picture)
          ranges[picture] = simd_.measure_values(floats_of(input_) + picture * size, size);
      });
    } else {
      std::vector<PanelRanges> pixels(grid_.panels());
      for_each_panel(grid_, input_.size() / 8, 0, [&](int64_t panel, float* /*scratch*/) {
        simd_.measure_panel(floats_at(panel), channels_, grid_.vectors_in(panel), pixels[panel]);
      });
      for (int64_t pixel = 0; pixel < grid_.tokens; ++pixel) {
        const PanelRanges& panel = pixels[pixel / grid_.width];
        ValueRange& range = ranges[pixel / part_tokens_];
        range = joined(range, {panel.lows[pixel % grid_.width], panel.highs[pixel % grid_.width]});
      }
    }
    std::ranges::transform(ranges, result_.scales.begin(), ByteScale::covering);
  }

  void round(int64_t panel, float* scratch) const {
    const PanelScales scales = result_.scales_of(grid_, panel);
    const int vectors = grid_.vectors_in(panel);
    uint8_t* bytes = panel_of(result_.bytes, panel);
    if (!is_plain_) return simd_.round_panel(floats_at(panel), channels_, vectors, scales, bytes);
    for (int64_t first = 0; first < channels_; first += kRoundedChannels) {
      const int64_t count = std::min(kRoundedChannels, channels_ - first);
      simd_.to_panel(floats_at(panel) + first, channels_, grid_.tokens_in(panel), count, scratch);
      simd_.round_panel(scratch, count, vectors, scales, bytes + first * grid_.width);
    }
  }

  const ByteSimd& simd_;
  bool is_plain_;
  Tensor input_;
  PanelGrid grid_;
  int64_t channels_;
  int64_t part_tokens_;
  ByteInput result_;
};

}  // namespace

ByteScale ByteScale::covering(ValueRange range) {
  // Below this, the inverse of the step would not be finite.
  constexpr float kNarrowest = 1e-30F;
  const float low = std::min(range.low, 0.F);
  const float width = std::max(range.high, 0.F) - low;
  if (!std::isfinite(width)) return {std::numeric_limits<float>::quiet_NaN(), 0};
  const float step = std::max(width, kNarrowest) / 255;
  return {step, static_cast<float>(std::lrint(-low / step))};
}

Tensor empty_bytes(const Shape& shape, const PanelFormat& format, ByteScale scale) {
  const int64_t channels = shape.back();
  const int64_t tokens = round_up(element_count(shape) / channels, format.panel_width());
  Tensor bytes = Tensor::in_layout(shape, Device::kCpu, kByteLayouts + format.panel_width(),
                                   kHeaderBytes + tokens * channels + kMostPanelBytes);
  std::memcpy(bytes.raw(), &scale, sizeof scale);
  return bytes;
}

bool is_in_bytes_of(const Tensor& tensor, const PanelFormat& format) {
  return tensor.layout() == kByteLayouts + format.panel_width();
}

ByteScale scale_of(const Tensor& bytes) {
  ByteScale scale;
  std::memcpy(static_cast<void*>(&scale), bytes.raw(), sizeof scale);
  return scale;
}

uint8_t* panel_of(const Tensor& bytes, int64_t panel) {
  const int64_t width = bytes.layout() - kByteLayouts;
  return static_cast<uint8_t*>(bytes.raw()) + kHeaderBytes + panel * width * bytes.shape().back();
}

const ByteSimd& simd_of(const Tensor& bytes) {
  for (const Isa isa : supported_isas()) {
    if (is_in_bytes_of(bytes, byte_simd_for(isa))) return byte_simd_for(isa);
  }
  throw std::invalid_argument(fmt::format("no CPU kernel writes layout {}", bytes.layout()));
}

PanelScales ByteInput::scales_of(const PanelGrid& grid, int64_t panel) const {
  PanelScales result;
  const auto fill = [&](int64_t first, int64_t end, ByteScale scale) {
    for (int64_t lane = first; lane < end; ++lane) {
      result.steps[lane] = scale.step;
      result.zeros[lane] = scale.zero;
      result.zero_bytes[lane] = static_cast<uint8_t>(scale.zero);
    }
  };
  fill(0, kMostPanelBytes, scales.empty() ? scale_of(bytes) : ByteScale{});
  if (scales.empty()) return result;
  const int64_t part_tokens = grid.tokens / std::ssize(scales);
  const int64_t start = panel * grid.width;
  const int64_t tokens = grid.tokens_in(panel);
  for (int64_t lane = 0, part = start / part_tokens; lane < tokens; ++part) {
    const int64_t end = std::min(tokens, (part + 1) * part_tokens - start);
    fill(lane, end, scales[part]);
    lane = end;
  }
  return result;
}

ByteInput as_bytes(const Tensor& input, int64_t parts, const ByteSimd& simd) {
  return is_in_bytes_of(input, simd) ? ByteInput{input} : InputRounder(input, parts, simd).run();
}

Tensor bytes_to_plain(const Tensor& images) {
  const ByteSimd& simd = simd_of(images);
  const PanelGrid grid(images.rows(), simd);
  const int64_t channels = images.dim(-1);
  Tensor plain = Tensor::empty(images.shape());
  for_each_panel(
      grid, images.size() / 2, kRoundedChannels * grid.width, [&](int64_t panel, float* scratch) {
        for (int64_t first = 0; first < channels; first += kRoundedChannels) {
          const int64_t count = std::min(kRoundedChannels, channels - first);
          simd.restore_panel(panel_of(images, panel) + first * grid.width, count, scale_of(images),
                             scratch);
          simd.from_panel(scratch, grid.tokens_in(panel), count,
                          floats_of(plain) + panel * grid.width * channels + first, channels, {});
        }
      });
  return plain;
}

}  // namespace shflbw::cpu
