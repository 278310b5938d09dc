#pragma once

#include <shflbw/core/dtype.h>

namespace shflbw {

/// What a GPU rounds the operands of matrix products and convolutions to. Sums are always f32, and
/// so are parameters, gradients and every other op. The CPU ignores it.
struct GpuPrecision {
  /// Before compute capability 8.0, kTf32 means f32.
  enum class Training : std::uint8_t { kF32, kTf32, kBF16 };

  /// For weights that are not packed.
  Training training = Training::kTf32;
  /// For packed weights and their activations: kF16 or kBF16. It is read when a weight is packed.
  DType evaluation = DType::kF16;
};

/// The process's setting.
inline GpuPrecision& gpu_precision() {
  static GpuPrecision precision;
  return precision;
}

}  // namespace shflbw
