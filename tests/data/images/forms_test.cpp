// One picture in many forms of file, against Pillow.

#include <cstdlib>
#include <fstream>
#include <iostream>

#include <gmock/gmock.h>
#include <opencv2/imgcodecs.hpp>
#include <sys/resource.h>
#include <unistd.h>

#include <shflbw/core/error.h>
#include <shflbw/core/random.h>
#include <shflbw/data/images/loader.h>

#include "support/files.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

std::filesystem::path form(const std::string& name) {
  return test::fixture("image_forms/" + name);
}

std::vector<std::filesystem::path> forms_in(const std::string& folder, size_t count) {
  const std::filesystem::directory_iterator entries(form(folder));
  std::vector<std::filesystem::path> files(begin(entries), end(entries));
  EXPECT_EQ(files.size(), count);
  return files;
}

// The width, and then every level.
std::vector<int64_t> levels_in(const std::filesystem::path& file, Exif exif = Exif::kIgnore) {
  const Image image = read_image(file, exif);
  std::vector<int64_t> levels = {image.size.width};
  levels.insert(levels.end(), image.row(0), image.row(image.size.height));
  return levels;
}

TEST(ImageForms, OnePictureGivesTheSamePixelsInAll) {
  for (const auto& file : forms_in("same", 9))
    EXPECT_EQ(levels_in(file), levels_in(form("picture.ppm"))) << file;
}

TEST(ImageForms, RareOnesDecodeAsInPillow) {
  for (const auto& file : forms_in("decoded", 11)) {
    EXPECT_EQ(levels_in(file), levels_in(form("expected/" + file.filename().string() + ".ppm")))
        << file;
  }
}

TEST(ImageForms, OrientationFollowsTheSettingInEveryFormat) {
  for (const auto& file : forms_in("turned", 12)) {
    EXPECT_EQ(levels_in(file, Exif::kIgnore), levels_in(form("picture.ppm"))) << file;
    EXPECT_EQ(levels_in(file, Exif::kApply),
              levels_in(form("expected/upright_" + file.stem().string() + ".ppm")))
        << file;
  }
}

TEST(ImageForms, ThoseThatAreNotReadAreNamedWithAWayOut) {
  const test::TempDir folder;
  for (const auto& [name, cause] : {std::pair{"float.tif", "32-bit floating-point"},
                                    {"32_bit.tif", "32-bit signed"},
                                    {"picture.avif", "AVIF"},
                                    {"picture.jp2", "JPEG 2000"}}) {
    const auto path = folder.write("a.jpg", test::file_bytes(form("unread") / name));
    EXPECT_THAT(test::input_error([&] { read_image(path); }),
                AllOf(HasSubstr(cause), HasSubstr("convert it"), Not(HasSubstr("damaged"))));
  }
}

TEST(ImageForms, ACutGifIsRefused) {
  const test::TempDir folder;
  const std::string bytes = test::file_bytes(form("decoded/two_colours.gif"));
  for (size_t kept = 6; kept + 1 < bytes.size(); ++kept) {
    const auto path = folder.write("a.gif", bytes.substr(0, kept));
    EXPECT_THAT(test::input_error([&] { check_image(path); }), HasSubstr("cut short")) << kept;
  }
}

TEST(ImageForms, ChangedBytesGiveAPictureOrAnInputError) {
  const test::TempDir folder;
  Random random(1);
  int refused = 0;
  for (const char* name : {"decoded/offset.gif", "decoded/sprite.webp", "turned/6.webp"}) {
    for (int round = 0; round < 100; ++round) {
      std::string bytes = test::file_bytes(form(name));
      bytes[random.below(std::ssize(bytes))] ^= static_cast<char>(1 << random.below(4));
      try {
        EXPECT_GT(read_image(folder.write("a", bytes), Exif::kApply).bytes(), 0);
      } catch (const InputError&) {
        ++refused;
      }
    }
  }
  EXPECT_GT(refused, 0);
}

// Exits with status 3 if loading the file runs out of memory, given `spare` bytes more.
[[noreturn]] void load_with_little_memory(const std::filesystem::path& file, rlim_t spare) {
  const ImageSet set{.examples = {{.file = file}}};
  ImageLoader loader(set, {.size = {2, 2}, .resize = 0},
                     {.bad_images = BadImages::kSkip, .workers = 1});
  rlim_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  const rlim_t bytes = pages * sysconf(_SC_PAGESIZE) + spare;
  const rlimit limit{bytes, bytes};
  setrlimit(RLIMIT_AS, &limit);
  try {
    loader.batch(0, 0);
  } catch (const ImageOutOfMemory& error) {
    std::cerr << error.what();
    std::_Exit(3);
  }
  std::_Exit(0);
}

TEST(ImageMemoryDeathTest, ASoundImageThatDoesNotFitIsNeitherDamagedNorSkipped) {
#ifdef __SANITIZE_ADDRESS__
  GTEST_SKIP() << "the sanitizer cannot run under a limit on address space";
#endif
  const test::TempDir folder;
  const auto file = folder / "big.jpg";
  cv::imwrite(file, cv::Mat::zeros(6000, 6000, CV_8UC1), {cv::IMWRITE_JPEG_PROGRESSIVE, 1});
  // The pixels take 108 MB, and the decoder's own coefficients another 72 MB.
  for (const rlim_t spare : {rlim_t{20} << 20, rlim_t{110} << 20}) {
    EXPECT_EXIT(load_with_little_memory(file, spare), ::testing::ExitedWithCode(3),
                "big.jpg: out of memory while decoding its 6000x6000 pixels");
  }
}

}  // namespace
}  // namespace shflbw
