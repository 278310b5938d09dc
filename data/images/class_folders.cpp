#include <algorithm>
#include <array>
#include <cctype>

#include <shflbw/core/check.h>
#include <shflbw/data/images/formats.h>
#include <shflbw/data/text/decode.h>

namespace shflbw {
namespace {

// Links can make a folder contain itself.
constexpr int kMaxFolderDepth = 16;

bool is_folder(const std::filesystem::directory_entry& entry) {
  std::error_code broken_link;
  return entry.is_directory(broken_link);
}

bool has_image_suffix(const std::filesystem::path& path) {
  constexpr auto kSuffixes = std::to_array<std::string_view>(
      {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".ppm", ".pgm"});
  std::string suffix = path.extension().string();
  for (char& letter : suffix)
    letter = static_cast<char>(std::tolower(static_cast<uint8_t>(letter)));
  return std::ranges::find(kSuffixes, suffix) != kSuffixes.end();
}

void append_image_files(const std::filesystem::path& folder, int depth, ImageSet& set) {
  if (depth > kMaxFolderDepth) {
    fail_input("{}: folders nest more than {} deep; does a link lead back up?", folder.string(),
               kMaxFolderDepth);
  }
  for (const auto& entry : visible_entries(folder)) {
    if (is_folder(entry)) {
      append_image_files(entry.path(), depth + 1, set);
    } else if (has_image_suffix(entry.path())) {
      set.examples.push_back({static_cast<int32_t>(set.class_names.size()), {}, entry.path()});
    }
  }
}

// A class may be called "train" too, as in a set of vehicles; a split holds folders.
bool is_split_folder(const std::filesystem::path& folder) {
  return std::filesystem::is_directory(folder) &&
         std::ranges::any_of(visible_entries(folder), is_folder);
}

std::filesystem::path folder_of_split(const std::filesystem::path& folder, ImageSplit split) {
  const bool has_train = is_split_folder(folder / "train");
  for (const char* name : {"val", "valid", "validation", "test"}) {
    if (is_split_folder(folder / name) || (has_train && std::filesystem::exists(folder / name))) {
      return folder / (split == ImageSplit::kTrain ? "train" : name);
    }
  }
  return has_train ? folder / "train" : folder;
}

}  // namespace

ImageSet read_unlabelled_images(const std::filesystem::path& folder) {
  ImageSet set{folder};
  append_image_files(folder, 0, set);
  if (set.examples.empty()) {
    fail_input("{} has no images; expected files such as {}", folder.string(),
               (folder / "NAME.jpg").string());
  }
  return set;
}

ImageSet read_class_folders(const std::filesystem::path& folder, ImageSplit split) {
  ImageSet set{folder_of_split(folder, split)};
  for (const auto& entry : visible_entries(set.origin)) {
    if (!is_folder(entry)) continue;
    const int64_t before = set.size();
    append_image_files(entry.path(), 1, set);
    if (set.size() == before) continue;
    set.class_names.push_back(entry.path().filename().string());
    // Model files keep the names as text, from which other bytes would not come back.
    check_utf8(set.class_names.back(), "the name of " + entry.path().string());
  }
  if (set.examples.empty()) {
    fail_input("{} has no images in class folders; expected files such as {}", set.origin.string(),
               (set.origin / "CLASS" / "NAME.jpg").string());
  }
  return set;
}

}  // namespace shflbw
