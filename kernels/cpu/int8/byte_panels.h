#pragma once

// Activations in bytes. A panel is [channels][width], as for f32, and is one SIMD vector wide. What
// the bytes stand for is stored before them: value = balance[channel] * step * (byte - zero).

#include <shflbw/kernels/cpu/int8/byte_simd.h>
#include <shflbw/kernels/cpu/panels.h>

namespace shflbw::cpu {

inline Layout byte_layout(const PanelFormat& format) {
  return {Layout::Order::kPanels, DType::kU8, format.layout().width};
}

/// The loops that go with activations in bytes, but for their dot product.
inline const ByteSimd& simd_of(const Activations& bytes) {
  return static_cast<const ByteSimd&>(format_of(bytes.layout));
}

struct ByteScales {
  /// It serves all tokens, unless there are others.
  ByteScale fixed;
  /// For equal runs of tokens, which are pictures or single tokens.
  std::span<ByteScale> measured = {};

  /// For one panel of any tensor that has the same runs, though perhaps of other lengths.
  PanelScales of_panel(const PanelGrid& grid, int64_t panel) const;
};

/// A view of the parts of activations in bytes.
class BytePanels {
 public:
  static int64_t bytes_for(const Shape& shape, int64_t width);

  /// Of ones that have been written. Throws if their description cannot be right.
  explicit BytePanels(const Activations& bytes);
  /// Of new ones, with room for so many measured scales.
  BytePanels(const Activations& bytes, std::span<const float> balance, ByteScale fixed,
             int64_t measured_count);

  const Shape& shape() const { return shape_; }
  const ByteScales& scales() const { return scales_; }
  /// Empty for ones.
  std::span<const float> balance() const { return balance_; }
  /// A vector before the first panel and one after the last may be read.
  uint8_t* panel(int64_t index) const { return panels_ + index * panel_bytes_; }

 private:
  void find_parts(const Activations& bytes);

  Shape shape_;
  ByteScales scales_;
  std::span<float> balance_;
  uint8_t* panels_ = nullptr;
  int64_t panel_bytes_ = 0;
};

/// To a plain target, or to f32 panels of the same width.
void restore_bytes(const Activations& bytes, const Activations& target, const Context& context);

}  // namespace shflbw::cpu
