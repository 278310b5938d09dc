// Reading data sets, and cutting them into batches.

#include <algorithm>
#include <sstream>

#include <gmock/gmock.h>
#include <zlib.h>

#include <shflbw/data/images/formats.h>
#include <shflbw/data/images/loader.h>

#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

using namespace std::string_literals;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

std::string idx_images() {
  return "\0\0\x08\x03\0\0\0\x02\0\0\0\x01\0\0\0\x03"s + "abcdef";
}

std::string idx_labels() {
  return "\0\0\x08\x01\0\0\0\x02\x07\x01"s;
}

void write_gzipped(const std::filesystem::path& path, const std::string& bytes) {
  gzFile file = gzopen(path.c_str(), "wb");
  gzwrite(file, bytes.data(), bytes.size());
  gzclose(file);
}

std::string photo_bytes() {
  return test::file_bytes(test::fixture("images/formats/rgb.jpg"));
}

ImageSet folder_set(const test::TempDir& folder, const std::vector<std::string>& files) {
  for (const std::string& file : files) folder.write(file, photo_bytes());
  return read_class_folders(folder.path(), ImageSplit::kTest);
}

// Each image is the only one of its class.
ImageSet numbered_set(const test::TempDir& folder, int count) {
  std::vector<std::string> files(count);
  for (int i = 0; i < count; ++i) files[i] = std::to_string(100 + i) + "/a.jpg";
  return folder_set(folder, files);
}

std::vector<int32_t> labels_of(const ImageSet& set) {
  std::vector<int32_t> labels(set.size());
  std::ranges::transform(set.examples, labels.begin(), &ImageSet::Example::label);
  return labels;
}

std::vector<int32_t> labels_of(ImageLoader& loader, int64_t epoch) {
  std::vector<int32_t> labels;
  for (int64_t index = 0; index < loader.batch_count(); ++index) {
    std::ranges::copy(loader.batch(epoch, index).labels.to_vector<int32_t>(),
                      std::back_inserter(labels));
  }
  return labels;
}

Preprocessing small_input() {
  return {.size = {8, 8}, .resize = 0};
}

constexpr ImageLoaderOptions kTraining = {.batch_size = 4,
                                          .training = true,
                                          .seed = 5,
                                          .augmentation = {.crop = Augmentation::Crop::kResized},
                                          .workers = 3};

TEST(Idx, ReadsPlainAndGzippedFiles) {
  const test::TempDir folder;
  write_gzipped(folder / "t10k-images-idx3-ubyte.gz", idx_images());
  folder.write("t10k-labels.idx1-ubyte", idx_labels());
  EXPECT_EQ(detect_image_format(folder.path()), ImageFormat::kIdx);
  const ImageSet set = read_idx(folder.path(), ImageSplit::kTest);
  ASSERT_THAT(labels_of(set), ElementsAre(7, 1));
  const Image& second = set.examples[1].image;
  EXPECT_EQ(second.size, (ImageSize{1, 3}));
  EXPECT_EQ(std::string(second.row(0), second.row(1)), "def");
  EXPECT_THAT(test::input_error([&] { read_idx(folder.path(), ImageSplit::kTrain); }),
              HasSubstr("train-images-idx3-ubyte"));
}

TEST(Idx, RefusesDamagedFiles) {
  const test::TempDir folder;
  folder.write("t10k-labels-idx1-ubyte", idx_labels());
  const auto error_for = [&](const std::string& images) {
    folder.write("t10k-images-idx3-ubyte", images);
    return test::input_error([&] { read_idx(folder.path(), ImageSplit::kTest); });
  };
  for (size_t kept = 0; kept < idx_images().size(); ++kept) {
    EXPECT_THAT(error_for(idx_images().substr(0, kept)), HasSubstr("idx3-ubyte: the file is cut"));
  }
  EXPECT_THAT(error_for(idx_images() + "x"), HasSubstr("longer"));
  EXPECT_THAT(error_for("<html>"), HasSubstr("not an IDX file"));
  EXPECT_THAT(error_for("\0\0\x08\x03"s + std::string(12, '\xff')), HasSubstr("4294967295"));
  EXPECT_THAT(error_for("\0\0\x08\x03\0\0\0\x01\0\0\0\x01\0\0\0\x01x"s),
              AllOf(HasSubstr("1 images"), HasSubstr("2 labels")));
}

TEST(Idx, ReadsFashionMnist) {
  const std::filesystem::path folder = "/usr/share/datasets/fashion-mnist";
  if (!exists(folder)) GTEST_SKIP() << "the package dataset-fashion-mnist is not installed";
  const ImageSet set = read_idx(folder, ImageSplit::kTest);
  EXPECT_EQ(set.size(), 10'000);
  EXPECT_EQ(set.class_count(), 10);
  EXPECT_EQ(std::ranges::count(labels_of(set), 9), 1000);
}

TEST(Cifar, InterleavesPlanesAndNamesClasses) {
  const test::TempDir folder;
  const std::string planes =
      std::string(1024, 'r') + std::string(1024, 'g') + std::string(1024, 'b');
  folder.write("test_batch.bin", '\1' + planes + '\0' + planes);
  folder.write("batches.meta.txt", "cat\r\ndog\r\n\r\n");
  EXPECT_EQ(detect_image_format(folder.path()), ImageFormat::kCifar);
  const ImageSet set = read_cifar(folder.path(), ImageSplit::kTest);
  ASSERT_THAT(labels_of(set), ElementsAre(1, 0));
  EXPECT_THAT(set.class_names, ElementsAre("cat", "dog"));
  EXPECT_EQ(std::string(set.examples[0].image.row(0), set.examples[0].image.row(0) + 4), "rgbr");

  const auto read_training = [&] { read_cifar(folder.path(), ImageSplit::kTrain); };
  folder.write("data_batch_1.bin", planes);
  EXPECT_THAT(test::input_error(read_training), HasSubstr("3073"));
  folder.write("data_batch_1.bin", '\2' + planes);
  EXPECT_THAT(test::input_error(read_training), HasSubstr("label 2"));

  const test::TempDir hundred;
  hundred.write("train.bin", "\x03\x63" + planes);
  EXPECT_THAT(labels_of(read_cifar(hundred.path(), ImageSplit::kTrain)), ElementsAre(99));
}

TEST(ClassFolders, IgnoreLitterAndTheCaseOfSuffixes) {
  const test::TempDir folder;
  const ImageSet set =
      folder_set(folder, {"b/1.JPEG", "b/deep/2.Png", "a\"b/1.jpg", ".DS_Store", "b/Thumbs.db",
                          "b/._1.jpg", "b/.ipynb_checkpoints/1.jpg", ".ipynb_checkpoints/1.jpg",
                          "__MACOSX/b/1.jpg", "notes/readme.txt", "train/1.jpg"});
  EXPECT_THAT(set.class_names, ElementsAre("a\"b", "b", "train"));
  EXPECT_THAT(labels_of(set), ElementsAre(0, 1, 1, 2));
}

TEST(ClassFolders, FindSplits) {
  const test::TempDir folder;
  EXPECT_THAT(folder_set(folder, {"train/a/1.jpg", "train/b/1.jpg", "val/b/1.jpg"}).class_names,
              ElementsAre("b"));
  EXPECT_EQ(read_class_folders(folder.path(), ImageSplit::kTrain).size(), 2);
  EXPECT_THAT(test::input_error([&] { read_class_folders(folder / "val/b", ImageSplit::kTest); }),
              HasSubstr("no images in class folders"));
  EXPECT_THAT(test::input_error([&] { detect_image_format(folder / "absent"); }),
              HasSubstr("absent"));
}

TEST(ImageSet, LabelsGoByName) {
  const test::TempDir folder;
  const ImageSet original = folder_set(folder, {"b/1.jpg", "c/1.jpg", "n01/1.jpg"});
  const auto relabelled = [&](const std::vector<std::string>& names, int64_t classes) {
    ImageSet set = original;
    std::ostringstream log;
    relabel(set, names, classes, log);
    return labels_of(set);
  };
  EXPECT_THAT(relabelled({"n01 tench", "a", "b", "c"}, 4), ElementsAre(2, 3, 0));
  EXPECT_THAT(relabelled({}, 3), ElementsAre(0, 1, 2));
  EXPECT_THAT(test::input_error([&] { relabelled({"b", "c major", "n01"}, 3); }),
              HasSubstr("no class 'c'"));
  EXPECT_THAT(test::input_error([&] { relabelled({}, 1000); }), HasSubstr("data.class_names"));
}

TEST(ImageSet, SplitsAtRandomWithoutOverlap) {
  const test::TempDir folder;
  ImageSet set = numbered_set(folder, 20);
  const std::vector<int32_t> all = labels_of(set);
  const std::vector<int32_t> taken = labels_of(split_off(set, 5));
  ASSERT_EQ(taken.size(), 5);
  EXPECT_GT(taken.back() - taken.front(), 4);
  std::vector<int32_t> both;
  std::ranges::merge(taken, labels_of(set), std::back_inserter(both));
  EXPECT_EQ(both, all);
}

TEST(ImageLoader, ShufflesEachEpochAndVisitsEveryImage) {
  const test::TempDir folder;
  const ImageSet set = numbered_set(folder, 10);
  ImageLoader loader(set, small_input(), kTraining);
  const std::vector<int32_t> first = labels_of(loader, 0);
  EXPECT_THAT(first, ::testing::UnorderedElementsAreArray(labels_of(set)));
  EXPECT_NE(first, labels_of(loader, 1));
  EXPECT_EQ(ImageLoader(set, small_input(), {.batch_size = 9, .training = true}).batch_count(), 1);
  ImageLoader evaluation(set, small_input(), {.batch_size = 9});
  EXPECT_EQ(labels_of(evaluation, 0), labels_of(set));
}

TEST(ImageLoader, GivesTheSameBatchAfterAResumeAndAcrossRanks) {
  const test::TempDir folder;
  const ImageSet set = numbered_set(folder, 10);
  ImageLoader unbroken(set, small_input(), kTraining);
  for (int step = 0; step < 6; ++step) {
    const ImageBatch whole = unbroken.batch(step / 3, step % 3);
    int64_t begin = 0;
    for (int rank = 0; rank < 3; ++rank) {
      ImageLoaderOptions options = kTraining;
      options.workers = 1;
      options.rank = rank;
      options.ranks = 3;
      const ImageBatch part = ImageLoader(set, small_input(), options).batch(step / 3, step % 3);
      const int64_t end = begin + part.labels.size();
      EXPECT_TRUE(test::identical(part.images, whole.images.slice(begin, end)));
      EXPECT_TRUE(test::identical(part.labels, whole.labels.slice(begin, end)));
      begin = end;
    }
    EXPECT_EQ(begin, whole.labels.size());
  }
}

TEST(ImageLoader, NamesEveryBadFileAndStopsOrSkips) {
  const test::TempDir folder;
  const ImageSet set = numbered_set(folder, 4);
  folder.write("100/a.jpg", photo_bytes().substr(0, photo_bytes().size() - 20));
  folder.write("102/a.jpg", "");
  const auto half_written = HasSubstr("100/a.jpg: the file is cut short");
  const auto empty = HasSubstr("102/a.jpg: the file is empty");
  ImageLoader stopping(set, small_input(), {.batch_size = 1});
  EXPECT_THAT(test::input_error([&] { stopping.batch(0, 0); }), AllOf(half_written, empty));

  ImageLoaderOptions options = {.batch_size = 4, .bad_images = BadImages::kSkip};
  const ImageBatch evaluated = ImageLoader(set, small_input(), options).batch(0, 0);
  EXPECT_THAT(evaluated.labels.to_vector<int32_t>(), ElementsAre(1, 3));
  EXPECT_THAT(evaluated.skipped, ElementsAre(half_written, empty));
  EXPECT_TRUE(test::identical(evaluated.images.slice(0, 1), stopping.batch(0, 1).images));

  options.training = true;
  ImageLoader training(set, small_input(), options);
  EXPECT_THAT(labels_of(training, 0), ::testing::UnorderedElementsAre(1, 1, 3, 3));
}

}  // namespace
}  // namespace shflbw
