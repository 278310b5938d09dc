#pragma once

#include <shflbw/kernels/dtype.h>

namespace shflbw {

/// How activations lie in memory. Whatever it is, they stand for f32 values of the shape
/// [..., channels], and images for [N, H, W, C]. A token is one run of channels, such as a pixel.
struct Layout {
  enum class Order : std::uint8_t {
    /// Token after token, as in a plain tensor.
    kRows,
    /// Images [N, C, H, W], as PyTorch and ONNX keep them.
    kChannelsFirst,
    /// The CPU kernels' own; see kernels/cpu/README.md.
    kPanels,
    /// oneDNN's nChw8c.
    kBlocks,
    /// The GPU kernels' own: [channels, pixels, batch].
    kFeatures,
    /// There are no values.
    kAbsent,
  };

  Order order = Order::kRows;
  /// kU8 for the bytes of int8 kernels, and a 16-bit type on a GPU.
  DType type = DType::kF32;
  /// The tokens of a panel.
  std::uint8_t width = 0;

  constexpr bool is_plain() const { return *this == Layout{}; }
  constexpr bool is_in_bytes() const { return type == DType::kU8; }
  constexpr bool operator==(const Layout&) const = default;

  /// To and from a number, for programs that keep a layout in an int. The plain one is 0.
  constexpr operator int() const {
    return static_cast<int>(order) << 16 | static_cast<int>(type) << 8 | width;
  }
  static constexpr Layout numbered(int number) {
    return {static_cast<Order>(number >> 16), static_cast<DType>(number >> 8 & 0xFF),
            static_cast<std::uint8_t>(number)};
  }
};

}  // namespace shflbw
