#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/data/images/formats.h>

namespace shflbw {
namespace {

constexpr int64_t kCifarSide = 32;
constexpr int64_t kCifarPlane = kCifarSide * kCifarSide;

struct CifarLayout {
  std::string_view train_prefix;
  std::string_view test_prefix;
  std::string_view names_file;
  // The last of them is the label; CIFAR-100 puts a coarse one first.
  int64_t label_bytes;
};

constexpr CifarLayout kCifar10 = {"data_batch_", "test_batch.", "batches.meta.txt", 1};
constexpr CifarLayout kCifar100 = {"train.", "test.", "fine_label_names.txt", 2};

std::vector<std::filesystem::path> cifar_files(const std::filesystem::path& folder,
                                               const CifarLayout& layout, ImageSplit split) {
  const std::string_view prefix =
      split == ImageSplit::kTrain ? layout.train_prefix : layout.test_prefix;
  std::vector<std::filesystem::path> files;
  for (const auto& entry : visible_entries(folder)) {
    const std::string name = entry.path().filename().string();
    if (name.starts_with(prefix) && name.ends_with(".bin")) files.push_back(entry.path());
  }
  return files;
}

bool has_cifar_layout(const std::filesystem::path& folder, const CifarLayout& layout) {
  return !cifar_files(folder, layout, ImageSplit::kTrain).empty() ||
         !cifar_files(folder, layout, ImageSplit::kTest).empty();
}

Image interleave_planes(const char* planes) {
  std::vector<uint8_t> pixels(3 * kCifarPlane);
  for (int64_t i = 0; i < kCifarPlane; ++i) {
    for (int64_t c = 0; c < 3; ++c) pixels[3 * i + c] = planes[c * kCifarPlane + i];
  }
  return Image::from({kCifarSide, kCifarSide}, 3, std::move(pixels));
}

void append_cifar_records(const std::filesystem::path& path, const CifarLayout& layout,
                          ImageSet& set) {
  const FileBytes file(path);
  const std::string_view bytes = file.view();
  const int64_t record = layout.label_bytes + 3 * kCifarPlane;
  if (bytes.empty() || std::ssize(bytes) % record != 0) {
    fail_input("{}: {} bytes are not a number of whole {}-byte CIFAR records; download it again",
               path.string(), bytes.size(), record);
  }
  for (int64_t at = layout.label_bytes; at < std::ssize(bytes); at += record) {
    const int32_t label = static_cast<uint8_t>(bytes[at - 1]);
    if (!set.class_names.empty() && label >= std::ssize(set.class_names)) {
      fail_input("{}: record {} has the label {}, but {} names only {} classes", path.string(),
                 at / record + 1, label, layout.names_file, set.class_names.size());
    }
    set.examples.push_back({label, interleave_planes(&bytes[at])});
  }
}

}  // namespace

bool holds_cifar(const std::filesystem::path& folder) {
  return has_cifar_layout(folder, kCifar10) || has_cifar_layout(folder, kCifar100);
}

ImageSet read_cifar(const std::filesystem::path& folder, ImageSplit split) {
  const CifarLayout& layout = has_cifar_layout(folder, kCifar100) ? kCifar100 : kCifar10;
  ImageSet set{folder};
  if (const auto names = folder / layout.names_file; std::filesystem::exists(names)) {
    set.class_names = read_class_names(names);
  }
  for (const auto& file : cifar_files(folder, layout, split)) {
    append_cifar_records(file, layout, set);
  }
  if (set.examples.empty()) {
    fail_input("{} has no {}; CIFAR is read in its binary version, not the Python one",
               folder.string(),
               split == ImageSplit::kTrain ? "data_batch_1.bin or train.bin"
                                           : "test_batch.bin or test.bin");
  }
  return set;
}

}  // namespace shflbw
