#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/data/images/formats.h>

namespace shflbw {
namespace {

// Where there are IDX or CIFAR files, in `folder` or just below it, as the end of a message.
std::string advice_on_packed_sets(const std::filesystem::path& folder, int levels) {
  if (const ImageFormat format = detect_image_format(folder); format != ImageFormat::kFolders) {
    return fmt::format(". {} holds the files of 'data.type: {}'", folder.string(),
                       format == ImageFormat::kIdx ? "idx" : "cifar");
  }
  // More entries than this are classes, which would take long to look through.
  constexpr size_t kMostEntries = 32;
  const auto entries = visible_entries(folder);
  if (levels == 0 || entries.size() > kMostEntries) return "";
  for (const auto& entry : entries) {
    if (std::error_code broken_link; !entry.is_directory(broken_link)) continue;
    if (std::string advice = advice_on_packed_sets(entry, levels - 1); !advice.empty())
      return advice;
  }
  return "";
}

}  // namespace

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
  const ImageFormat found = detect_image_format(folder);
  try {
    if (format == ImageFormat::kIdx) return read_idx(folder, split);
    return format == ImageFormat::kCifar ? read_cifar(folder, split)
                                         : read_class_folders(folder, split);
  } catch (const InputError& error) {
    if (format == found && format != ImageFormat::kFolders) throw;
    // torchvision keeps its files two levels down, in MNIST/raw.
    fail_input("{}{}", error.what(), advice_on_packed_sets(folder, 2));
  }
}

}  // namespace shflbw
