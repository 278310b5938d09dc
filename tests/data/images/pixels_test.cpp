// Decoding and transforms, against what Pillow and torchvision gave for the same pictures.

#include <algorithm>
#include <cmath>
#include <fstream>
#include <set>

#include <gmock/gmock.h>

#include <shflbw/data/images/image_header.h>
#include <shflbw/data/images/preprocess.h>
#include <shflbw/data/images/resample.h>

#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

Image expected_image(const std::string& name) {
  return read_image(test::fixture("images/expected/" + name + ".ppm"));
}

int largest_difference(const Image& a, const Image& b) {
  if (a.size != b.size || a.channels != b.channels) return 256;
  int largest = 0;
  for (int64_t i = 0; i < a.bytes(); ++i) {
    largest = std::max(largest, std::abs(a.pixels.get()[i] - b.pixels.get()[i]));
  }
  return largest;
}

// The grey levels that an image of 4x6 numbered pixels is augmented to.
std::vector<int> augmented_levels(const Augmentation& augmentation, uint64_t seed) {
  std::vector<uint8_t> numbers(24);
  for (int i = 0; i < 24; ++i) numbers[i] = 10 * (i + 1);
  std::vector<float> input(24);
  preprocess(Image::from({4, 6}, 1, numbers), {{4, 6}, 0, {0}, {1.0 / 255}}, input.data(),
             augmentation, seed);
  std::vector<int> levels(24);
  std::ranges::transform(input, levels.begin(), [](float level) { return std::lround(level); });
  return levels;
}

TEST(Decode, GivesRedGreenBlueInThatOrder) {
  const test::TempDir folder;
  const Image image = read_image(folder.write("a.ppm", "P6 # comment\n2 1 255\nabcdef"));
  EXPECT_EQ(std::string(image.row(0), image.row(1)), "abcdef");
}

TEST(Decode, AgreesWithPillowOnEveryKindOfFile) {
  int files = 0;
  for (const auto& entry : std::filesystem::directory_iterator(test::fixture("images/formats"))) {
    const Image expected = expected_image(entry.path().filename());
    EXPECT_LE(largest_difference(read_image(entry), expected), 2) << entry;
    EXPECT_EQ(check_image_file(test::file_bytes(entry)), expected.size) << entry;
    ++files;
  }
  EXPECT_EQ(files, 17);
}

TEST(Decode, ReadsImageNetPhotographsAtTheirStoredSize) {
  std::ifstream table(test::real_data("imagenet-sample.tsv"));
  if (!table) GTEST_SKIP() << "the ImageNet sample is absent";
  std::string path;
  std::string unused;
  std::getline(table, unused);
  int files = 0;
  for (ImageSize size; table >> path >> unused >> unused >> size.width >> size.height; ++files) {
    EXPECT_EQ(read_image(test::real_data("imagenet-sample") / path).size, size) << path;
    std::getline(table, unused);
  }
  EXPECT_EQ(files, 100);
}

TEST(Decode, AppliesExifOrientationOnRequest) {
  const Image image = read_image(test::fixture("images/formats/rotated.jpg"), Exif::kApply);
  EXPECT_LE(largest_difference(image, expected_image("upright")), 2);
}

TEST(Decode, RefusesFilesThatAreCutShort) {
  const test::TempDir folder;
  for (const auto& entry : std::filesystem::directory_iterator(test::fixture("images/formats"))) {
    const std::string bytes = test::file_bytes(entry);
    for (const size_t kept : {size_t{0}, size_t{7}, bytes.size() / 2, bytes.size() - 5}) {
      const auto path = folder.write(entry.path().filename(), bytes.substr(0, kept));
      EXPECT_THAT(test::input_error([&] { read_image(path); }), HasSubstr(path.string())) << kept;
    }
  }
}

TEST(Decode, IsNotMisledByAThumbnailsEndMarker) {
  std::string bytes = test::file_bytes(test::fixture("images/formats/rgb.jpg"));
  bytes.insert(2, std::string("\xff\xe1\x00\x06\xff\xd8\xff\xd9", 8));
  EXPECT_EQ(check_image_file(bytes + "trailing bytes"), (ImageSize{10, 14}));
  bytes.resize(bytes.size() - 10);
  EXPECT_THAT(test::input_error([&] { check_image_file(bytes); }), HasSubstr("cut short"));
}

TEST(Decode, RefusesHugeImagesAndOtherFilesByTheirHeader) {
  std::string png = test::file_bytes(test::fixture("images/formats/rgb.png"));
  png.replace(16, 8, std::string("\0\0\x40\x01\0\0\x40\0", 8));
  EXPECT_THAT(test::input_error([&] { check_image_file(png); }),
              AllOf(HasSubstr("16385x16384"), HasSubstr("limit")));
  EXPECT_THAT(test::input_error([] { check_image_file("P5 9000000000 9000000000 255\n"); }),
              HasSubstr("limit"));
  EXPECT_THAT(test::input_error([] { check_image_file("<html>404"); }), HasSubstr("not a JPEG"));
}

TEST(Resample, TurnsOnePixelStripesGreyAsPillowDoes) {
  std::vector<uint8_t> stripes(1'000'000);
  for (size_t i = 1; i < stripes.size(); i += 2) stripes[i] = 255;
  const Image image = Image::from({1000, 1000}, 1, stripes);
  const Image row = resample(image, {0, 0, image.size}, {256, 256}, {100, 0, {1, 256}});
  EXPECT_EQ(largest_difference(with_channels(row, 3), expected_image("stripes")), 0);
}

TEST(Resample, ScalesAPartAsTorchvisionDoes) {
  const Image image = read_image(test::fixture("images/wide.png"));
  const Image part = resample(image, {3, 20, {30, 11}}, {16, 16}, {0, 0, {16, 16}});
  EXPECT_LE(largest_difference(part, expected_image("part")), 1);
}

TEST(Preprocess, MakesGreyAsPillowDoes) {
  const Image grey = with_channels(read_image(test::fixture("images/tiny.png")), 1);
  EXPECT_EQ(largest_difference(with_channels(grey, 3), expected_image("luma")), 0);
}

TEST(Preprocess, ResizesCropsAndNormalizesAsTorchvisionDoes) {
  const Preprocessing preprocessing = {.size = {16, 16}, .resize = 19};
  for (const std::string name : {"wide", "tall", "tiny"}) {
    const Image levels = expected_image(name);
    const Tensor expected = Tensor::empty({16, 16, 3});
    for (int64_t i = 0; i < expected.size(); ++i) {
      expected.data()[i] =
          static_cast<float>((levels.pixels.get()[i] / 255.0 - preprocessing.mean[i % 3]) /
                             preprocessing.deviation[i % 3]);
    }
    const Tensor input = Tensor::empty_like(expected);
    preprocess(read_image(test::fixture("images/" + name + ".png")), preprocessing, input.data());
    EXPECT_TRUE(test::near(input, expected)) << name;
  }
}

TEST(Preprocess, FillsTheInputFromImagesOfAnyShape) {
  const Tensor expected = Tensor::from(std::vector<float>(35, 0.2F));
  for (const ImageSize size : {ImageSize{1, 1}, {1, 3000}, {3000, 2}, {6, 6}}) {
    const Image image = Image::from(size, 1, std::vector<uint8_t>(size.height * size.width, 51));
    for (const auto crop : {Augmentation::Crop::kNone, Augmentation::Crop::kResized}) {
      const Tensor input = Tensor::zeros({35});
      preprocess(image, {{5, 7}, 0, {0}, {1}}, input.data(), {crop});
      EXPECT_TRUE(test::near(input, expected));
    }
  }
}

TEST(Augment, PaddedCropsAndFlipsAreExactlyThoseOfAPaddedImage) {
  std::set<std::vector<int>> expected;
  for (int choice = 0; choice < 18; ++choice) {
    std::vector<int> levels(24);
    for (int i = 0; i < 24; ++i) {
      const int y = i / 6 + choice % 3 - 1;
      const int x = (choice < 9 ? i % 6 : 5 - i % 6) + choice / 3 % 3 - 1;
      if (y >= 0 && y < 4 && x >= 0 && x < 6) levels[i] = 10 * (6 * y + x + 1);
    }
    expected.insert(levels);
  }
  std::set<std::vector<int>> seen;
  for (uint64_t seed = 0; seed < 300; ++seed) {
    seen.insert(
        augmented_levels({.crop = Augmentation::Crop::kPadded, .padding = 1, .flip = true}, seed));
  }
  EXPECT_EQ(seen, expected);
}

TEST(Augment, ResizedCropsVaryAndKeepTheLeastArea) {
  std::set<std::vector<int>> seen;
  for (uint64_t seed = 0; seed < 100; ++seed) {
    const auto levels =
        augmented_levels({.crop = Augmentation::Crop::kResized, .min_area = 0.6}, seed);
    // Enlarging keeps the corner pixels, whose numbers tell the crop's size.
    const int width = (levels[5] - levels[0]) / 10 + 1;
    const int height = (levels[18] - levels[0]) / 60 + 1;
    EXPECT_GE(width * height, 12);
    seen.insert(levels);
  }
  EXPECT_GT(seen.size(), 5);
}

}  // namespace
}  // namespace shflbw
