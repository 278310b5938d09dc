#include <algorithm>

#include <shflbw/core/error.h>
#include <shflbw/data/images/image_kind.h>
#include <shflbw/data/images/orientation.h>
#include <shflbw/data/images/tiff_directory.h>

namespace shflbw {

int exif_orientation(std::string_view exif) {
  // JPEG has this prefix, and some writers carry it over to other formats.
  constexpr std::string_view kPrefix("Exif\0\0", 6);
  if (exif.starts_with(kPrefix)) exif.remove_prefix(kPrefix.size());
  if (image_kind(exif) != ImageKind::kTiff) return 1;
  try {
    const int64_t orientation = TiffDirectory(exif).value(TiffTag::kOrientation, 1);
    return orientation >= 1 && orientation <= 8 ? static_cast<int>(orientation) : 1;
  } catch (const InputError&) {
    return 1;
  }
}

Image turned_upright(const Image& image, int orientation) {
  if (orientation == 1) return image;
  const bool swaps_axes = orientation >= 5;
  const bool from_right =
      orientation == 2 || orientation == 3 || orientation == 7 || orientation == 8;
  const bool from_bottom =
      orientation == 3 || orientation == 4 || orientation == 6 || orientation == 7;
  const auto [height, width] = image.size;
  const ImageSize size = swaps_axes ? ImageSize{width, height} : image.size;
  std::vector<uint8_t> pixels(image.bytes());
  for (int64_t y = 0; y < height; ++y) {
    const int64_t down = from_bottom ? height - 1 - y : y;
    for (int64_t x = 0; x < width; ++x) {
      const int64_t across = from_right ? width - 1 - x : x;
      const int64_t target = swaps_axes ? across * height + down : down * width + across;
      std::copy_n(image.row(y) + x * image.channels, image.channels,
                  &pixels[target * image.channels]);
    }
  }
  return Image::from(size, image.channels, std::move(pixels));
}

}  // namespace shflbw
