#include <algorithm>
#include <array>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/data/images/preprocess.h>
#include <shflbw/data/images/resample.h>

namespace shflbw {
namespace {

constexpr double kWidestAspect = 4.0 / 3;
constexpr int kCropAttempts = 10;

// Which pixel of the cropped image each input pixel shows.
struct Placement {
  int64_t row_shift = 0;
  int64_t column_shift = 0;
  bool mirrored = false;
};

// Halves go to the even neighbour, as in Python and therefore in torchvision.
int64_t round_to_even(double value) {
  return std::llrint(value);
}

Region centred(ImageSize part, ImageSize whole) {
  return {round_to_even(static_cast<double>(whole.height - part.height) / 2),
          round_to_even(static_cast<double>(whole.width - part.width) / 2), part};
}

// As timm rounds it.
ImageSize covering(ImageSize box, ImageSize image) {
  const auto height = static_cast<double>(image.height);
  const auto width = static_cast<double>(image.width);
  const double ratio =
      std::min(height / static_cast<double>(box.height), width / static_cast<double>(box.width));
  return {round_to_even(height / ratio), round_to_even(width / ratio)};
}

ImageSize size_before_crop(ImageSize image, const Preprocessing& preprocessing) {
  if (const auto& box = preprocessing.resize_to)
    return preprocessing.stretches ? *box : covering(*box, image);
  const auto [height, width] = preprocessing.size;
  const int64_t short_side = std::min(image.height, image.width);
  const ImageSize resized = {preprocessing.resize * image.height / short_side,
                             preprocessing.resize * image.width / short_side};
  if (resized.height >= height && resized.width >= width) return resized;
  if (height * image.width >= width * image.height) {
    return {height, height * image.width / image.height};
  }
  return {width * image.height / image.width, width};
}

Region random_region(ImageSize image, double min_area, Random& random) {
  const auto height = static_cast<double>(image.height);
  const auto width = static_cast<double>(image.width);
  for (int attempt = 0; attempt < kCropAttempts; ++attempt) {
    const double area = height * width * random.uniform(min_area, 1);
    const double aspect = std::pow(kWidestAspect, random.uniform(-1, 1));
    const ImageSize part = {round_to_even(std::sqrt(area / aspect)),
                            round_to_even(std::sqrt(area * aspect))};
    if (part.height < 1 || part.height > image.height) continue;
    if (part.width < 1 || part.width > image.width) continue;
    return {random.below(image.height - part.height + 1),
            random.below(image.width - part.width + 1), part};
  }
  return centred({std::min(image.height, round_to_even(width * kWidestAspect)),
                  std::min(image.width, round_to_even(height * kWidestAspect))},
                 image);
}

Image crop_to_input(const Image& image, const Preprocessing& preprocessing,
                    const Augmentation& augmentation, Random& random) {
  const ImageSize size = preprocessing.size;
  if (augmentation.crop == Augmentation::Crop::kResized) {
    const Region part = random_region(image.size, augmentation.min_area, random);
    return resample(image, part, size, {0, 0, size}, preprocessing.filter);
  }
  const ImageSize scaled = size_before_crop(image.size, preprocessing);
  const Region kept =
      preprocessing.centring == Preprocessing::Centring::kEven
          ? centred(size, scaled)
          : Region{(scaled.height - size.height) / 2, (scaled.width - size.width) / 2, size};
  return resample(image, {0, 0, image.size}, scaled, kept, preprocessing.filter);
}

Placement random_placement(const Augmentation& augmentation, Random& random) {
  const int64_t reach = augmentation.crop == Augmentation::Crop::kPadded ? augmentation.padding : 0;
  return {random.below(2 * reach + 1) - reach, random.below(2 * reach + 1) - reach,
          augmentation.flip && random.below(2) == 1};
}

template <int Channels>
void write_normalized(const Image& image, const Preprocessing& preprocessing,
                      const Placement& placement, float* input) {
  std::array<float, Channels> gain{};
  std::array<float, Channels> black{};
  for (int c = 0; c < Channels; ++c) {
    gain[c] = static_cast<float>(1 / (255 * preprocessing.deviation[c]));
    black[c] = static_cast<float>(-preprocessing.mean[c] / preprocessing.deviation[c]);
  }
  const auto [height, width] = image.size;
  const auto [row_shift, column_shift, mirrored] = placement;
  for (int64_t i = 0; i < height * width; ++i) std::ranges::copy(black, input + i * Channels);
  const int64_t first_column = std::max<int64_t>(0, -column_shift);
  const int64_t end_column = std::min(width, width - column_shift);
  for (int64_t y = std::max<int64_t>(0, -row_shift); y < std::min(height, height - row_shift);
       ++y) {
    const uint8_t* in = image.row(y + row_shift);
    float* out = input + y * width * Channels;
    for (int64_t x = first_column; x < end_column; ++x) {
      const int64_t column = mirrored ? width - 1 - (x + column_shift) : x + column_shift;
      for (int c = 0; c < Channels; ++c) {
        out[x * Channels + c] = gain[c] * static_cast<float>(in[column * Channels + c]) + black[c];
      }
    }
  }
}

}  // namespace

void preprocess(const Image& image, const Preprocessing& preprocessing, float* input,
                const Augmentation& augmentation, uint64_t seed) {
  require(preprocessing.deviation.size() == preprocessing.mean.size(),
          "preprocessing needs as many deviations as means");
  Random random(seed);
  const Image cropped = crop_to_input(with_channels(image, preprocessing.channels()), preprocessing,
                                      augmentation, random);
  const auto write = cropped.channels == 1 ? write_normalized<1> : write_normalized<3>;
  write(cropped, preprocessing, random_placement(augmentation, random), input);
}

}  // namespace shflbw
