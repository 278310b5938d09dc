#pragma once

#include <cstdint>
#include <memory>
#include <vector>

namespace shflbw {

/// 16384 x 16384. Larger images are refused from their header, before any pixel is decoded.
inline constexpr std::int64_t kMaxImagePixels = std::int64_t{1} << 28;

struct ImageSize {
  std::int64_t height = 0;
  std::int64_t width = 0;

  bool operator==(const ImageSize&) const = default;
};

/// A rectangle of pixels.
struct Region {
  std::int64_t top = 0;
  std::int64_t left = 0;
  ImageSize size;
};

/// Bytes [H, W, C]: grey, or red, green and blue. Copies share the pixels.
struct Image {
  ImageSize size;
  std::int64_t channels = 0;
  std::shared_ptr<const std::uint8_t> pixels;

  static Image from(ImageSize size, std::int64_t channels, std::vector<std::uint8_t> bytes);

  std::int64_t bytes() const { return size.height * size.width * channels; }
  const std::uint8_t* row(std::int64_t y) const { return pixels.get() + y * size.width * channels; }
};

/// Converts between grey and colour as Pillow does. `channels` is 1 or 3.
Image with_channels(const Image& image, std::int64_t channels);

}  // namespace shflbw
