#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/data/images/image.h>

namespace shflbw {

Image Image::from(ImageSize size, int64_t channels, std::vector<uint8_t> bytes) {
  require(std::ssize(bytes) == size.height * size.width * channels,
          "{} bytes do not fill an image of {}x{}x{}", bytes.size(), size.height, size.width,
          channels);
  const auto owner = std::make_shared<std::vector<uint8_t>>(std::move(bytes));
  return {size, channels, {owner, owner->data()}};
}

Image with_channels(const Image& image, int64_t channels) {
  if (image.channels == channels) return image;
  require(channels == 1 || channels == 3, "an image has 1 or 3 channels, not {}", channels);
  const int64_t count = image.size.height * image.size.width;
  const uint8_t* in = image.pixels.get();
  std::vector<uint8_t> out(count * channels);
  for (int64_t i = 0; i < count; ++i) {
    if (channels == 3) {
      std::fill_n(&out[3 * i], 3, in[i]);
    } else {
      // ITU-R 601 luma in 16-bit fixed point.
      out[i] = (19595 * in[3 * i] + 38470 * in[3 * i + 1] + 7471 * in[3 * i + 2] + 32768) >> 16;
    }
  }
  return Image::from(image.size, channels, std::move(out));
}

}  // namespace shflbw
