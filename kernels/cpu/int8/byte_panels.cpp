#include <cmath>
#include <cstring>
#include <limits>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/byte_panels.h>

namespace shflbw::cpu {
namespace {

/// Then come room for the balance, for a scale for each token and for one vector, and the panels.
struct ByteHeader {
  ByteScale fixed;
  int64_t measured_count;
  int64_t balance_count;
};

constexpr int64_t kBalanceAt = sizeof(ByteHeader);

int64_t scales_at(int64_t channels) {
  return kBalanceAt + channels * int64_t{sizeof(float)};
}

int64_t panels_at(const Activations& bytes) {
  const int64_t end = scales_at(bytes.channels()) + bytes.tokens() * int64_t{sizeof(ByteScale)};
  return round_up(end, kMostPanelBytes) + kMostPanelBytes;
}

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

PanelScales ByteScales::of_panel(const PanelGrid& grid, int64_t panel) const {
  PanelScales result;
  const auto fill = [&](int64_t first, int64_t end, ByteScale scale) {
    for (int64_t lane = first; lane < end; ++lane) {
      result.steps[lane] = scale.step;
      result.zeros[lane] = scale.zero;
      result.zero_bytes[lane] = static_cast<uint8_t>(scale.zero);
    }
  };
  fill(0, kMostPanelBytes, measured.empty() ? fixed : ByteScale{});
  if (measured.empty()) return result;
  const int64_t run_tokens = grid.tokens / std::ssize(measured);
  const int64_t start = panel * grid.width;
  const int64_t tokens = grid.tokens_in(panel);
  for (int64_t lane = 0, run = start / run_tokens; lane < tokens; ++run) {
    const int64_t end = std::min(tokens, (run + 1) * run_tokens - start);
    fill(lane, end, measured[run]);
    lane = end;
  }
  return result;
}

int64_t BytePanels::bytes_for(const Shape& shape, int64_t width) {
  const Activations bytes{nullptr, shape};
  return panels_at(bytes) + round_up(bytes.tokens(), width) * bytes.channels() + kMostPanelBytes;
}

BytePanels::BytePanels(const Activations& bytes) : shape_(bytes.shape) {
  find_parts(bytes);
}

BytePanels::BytePanels(const Activations& bytes, std::span<const float> balance, ByteScale fixed,
                       int64_t measured_count)
    : shape_(bytes.shape) {
  const ByteHeader header{fixed, measured_count, std::ssize(balance)};
  std::memcpy(bytes.data, &header, sizeof header);
  find_parts(bytes);
  std::ranges::copy(balance, balance_.begin());
}

void BytePanels::find_parts(const Activations& bytes) {
  ByteHeader header{};
  std::memcpy(static_cast<void*>(&header), bytes.data, sizeof header);
  const auto [fixed, measured_count, balance_count] = header;
  const int64_t tokens = bytes.tokens();
  require(
      (measured_count == 0 || (measured_count > 0 && tokens > 0 && tokens % measured_count == 0)) &&
          (balance_count == 0 || balance_count == bytes.channels()),
      "no product has written these bytes of shape {}", bytes.shape);
  auto* start = static_cast<uint8_t*>(bytes.data);
  scales_ = {fixed, std::span(reinterpret_cast<ByteScale*>(start + scales_at(bytes.channels())),
                              measured_count)};
  balance_ = std::span(reinterpret_cast<float*>(start + kBalanceAt), balance_count);
  panels_ = start + panels_at(bytes);
  panel_bytes_ = bytes.layout.width * bytes.channels();
}

void restore_bytes(const Activations& bytes, const Activations& target, const Context& context) {
  // So many channels are transposed at a time, which stay in L1.
  constexpr int64_t kSomeChannels = 64;
  const ByteSimd& simd = simd_of(bytes);
  const BytePanels source(bytes);
  const PanelGrid grid(bytes.tokens(), simd);
  const Channels all{bytes.channels(),
                     source.balance().empty() ? nullptr : source.balance().data()};
  const auto restore = [&](int64_t panel, float* scratch) {
    const PanelScales scales = source.scales().of_panel(grid, panel);
    float* values = target.floats() + panel * grid.width * all.count;
    if (!target.layout.is_plain())
      return simd.restore_panel(source.panel(panel), all, scales, values);
    for (int64_t first = 0; first < all.count; first += kSomeChannels) {
      const Channels some = all.part(first, kSomeChannels);
      simd.restore_panel(source.panel(panel) + first * grid.width, some, scales, scratch);
      simd.from_panel(scratch, grid.tokens_in(panel), some.count, values + first, all.count, {});
    }
  };
  context.for_each(grid.panels(), bytes.size() / 2, kSomeChannels * grid.width, restore);
}

}  // namespace shflbw::cpu
