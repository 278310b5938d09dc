#pragma once

#include <shflbw/kernels/cpu/int8/byte_panels.h>

namespace shflbw::cpu {

/// Divides f32 activations by a balance, measures them and rounds them to bytes. Each token or
/// picture has its own range, and so does not depend on the others.
class Rounder {
 public:
  /// The floats of scratch that rounding one plain panel takes.
  static constexpr int64_t kScratchFloats = int64_t{64} * kMostPanelBytes;

  /// Throws unless `balance` is empty, or has a positive number for each channel.
  Rounder(const ByteSimd& simd, int64_t channels, std::span<const float> balance);

  std::span<const float> balance() const { return balance_; }
  Channels channels() const { return {channels_, inverses_.empty() ? nullptr : inverses_.data()}; }

  /// One panel's `tokens`, each by its own range, which goes to `scales`. The values are plain if
  /// there is scratch, and otherwise a panel.
  /// `lanes` is no return value, since GCC 12 does not align one that is ignored.
  void round_tokens(const float* values, int tokens, float* scratch, uint8_t* bytes,
                    ByteScale* scales, PanelScales& lanes) const;

  /// These take images in any layout.
  std::vector<ByteScale> measure_pictures(const Activations& images, const Context& context) const;
  HeldActivations round_pictures(const Activations& images, const Context& context) const;

 private:
  HeldActivations readable(const Activations& images, const Context& context) const;
  void round_panel(const float* values, int tokens, const PanelScales& scales, float* scratch,
                   uint8_t* bytes) const;

  const ByteSimd& simd_;
  int64_t channels_;
  std::vector<float> balance_;
  std::vector<float> inverses_;
};

}  // namespace shflbw::cpu
