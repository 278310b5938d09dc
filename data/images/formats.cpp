#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/data/images/formats.h>

namespace shflbw {

std::vector<std::filesystem::directory_entry> visible_entries(const std::filesystem::path& folder) {
  std::error_code error;
  const std::filesystem::directory_iterator listing(folder, error);
  if (error) fail_input("{}: cannot open the folder: {}", folder.string(), error.message());
  std::vector<std::filesystem::directory_entry> entries;
  for (const auto& entry : listing) {
    const std::string name = entry.path().filename().string();
    const bool litter = name == "__MACOSX" || name == "__pycache__" || name == "@eaDir" ||
                        name == "$RECYCLE.BIN" || name == "lost+found";
    if (!name.starts_with('.') && !litter) entries.push_back(entry);
  }
  std::ranges::sort(entries);
  return entries;
}

ImageFormat detect_image_format(const std::filesystem::path& folder) {
  if (holds_idx(folder)) return ImageFormat::kIdx;
  return holds_cifar(folder) ? ImageFormat::kCifar : ImageFormat::kFolders;
}

ImageSet read_image_set(const std::filesystem::path& folder, ImageFormat format, ImageSplit split) {
  if (format == ImageFormat::kIdx) return read_idx(folder, split);
  return format == ImageFormat::kCifar ? read_cifar(folder, split)
                                       : read_class_folders(folder, split);
}

}  // namespace shflbw
