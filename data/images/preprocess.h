#pragma once

#include <optional>
#include <vector>

#include <shflbw/core/random.h>
#include <shflbw/data/images/decode.h>
#include <shflbw/data/images/resample.h>

namespace shflbw {

/// How an image becomes a model's input. It is kept with the model. The defaults are those of
/// torchvision's ImageNet models.
struct Preprocessing {
  /// Where a centre crop starts if the margin is odd. torchvision rounds to the even pixel, and
  /// transformers rounds down.
  enum class Centring : uint8_t { kEven, kDown };

  ImageSize size = {224, 224};
  /// The length that the short side is scaled to before the centre is cropped to `size`. If that
  /// would not cover `size`, as with 0, the image is scaled until it just does.
  int64_t resize = 256;
  /// Of values in [0, 1], one for each channel.
  std::vector<double> mean = {0.485, 0.456, 0.406};
  std::vector<double> deviation = {0.229, 0.224, 0.225};
  Exif exif = Exif::kIgnore;
  Filter filter = Filter::kBilinear;
  Centring centring = Centring::kEven;
  /// In place of `resize`, and at least `size`: the image is scaled until it just covers this.
  std::optional<ImageSize> resize_to = {};
  /// With `resize_to`: the image gets exactly that size, whatever its shape.
  bool stretches = false;

  int64_t channels() const { return std::ssize(mean); }
  int64_t input_values() const { return size.height * size.width * channels(); }
  bool operator==(const Preprocessing&) const = default;
};

/// The random changes to a training image.
struct Augmentation {
  /// kPadded shifts the image by up to `padding` pixels, bringing in black. kResized scales a part
  /// of at least `min_area` of the image, with sides between 3:4 and 4:3, to the input size.
  enum class Crop : uint8_t { kNone, kPadded, kResized };

  Crop crop = Crop::kNone;
  int64_t padding = 4;
  double min_area = 0.08;
  /// Mirrors half of the images, left to right.
  bool flip = false;
};

/// Writes f32 [H, W, C] to `input`. Without augmentation this is the evaluation transform.
void preprocess(const Image& image, const Preprocessing& preprocessing, float* input,
                const Augmentation& augmentation = {}, uint64_t seed = 0);

}  // namespace shflbw
