#include <algorithm>
#include <array>
#include <cctype>
#include <fstream>
#include <iterator>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/data/images/folder_contents.h>
#include <shflbw/data/images/formats.h>
#include <shflbw/data/images/image_kind.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

// Links can make a folder contain itself.
constexpr int kMaxFolderDepth = 16;

// These files are not opened until they are needed, and are faults if they are no pictures.
constexpr auto kPictureSuffixes = std::to_array<std::string_view>(
    {".jpg", ".jpeg", ".jfif", ".png", ".gif", ".bmp", ".webp", ".tif", ".tiff", ".ppm", ".pgm"});
// Data sets keep such a file beside each picture, and opening them all would be slow.
constexpr auto kSideFileSuffixes =
    std::to_array<std::string_view>({".csv", ".db", ".json", ".txt", ".xml"});
// These start as TIFF files do, but their first picture is a thumbnail.
constexpr auto kCameraRawSuffixes = std::to_array<std::string_view>(
    {".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw"});
// Pictures that have no signature, or may lack theirs.
constexpr auto kUnreadSuffixes = std::to_array<std::string_view>(
    {".avif", ".dcm", ".heic", ".heif", ".jp2", ".jxl", ".pcx", ".sgi", ".svg", ".tga"});

std::string lower_case_suffix(const fs::path& path) {
  std::string suffix = path.extension().string();
  for (char& letter : suffix)
    letter = static_cast<char>(std::tolower(static_cast<uint8_t>(letter)));
  return suffix;
}

void sort_file_by_content(const fs::path& path, FolderContents& contents) {
  const auto leave_out = [&](std::string_view format) {
    contents.left_out.push_back(fmt::format("{}: {} pictures are not read; {}", path.string(),
                                            format, kConvertImageAdvice));
  };
  std::ifstream file(path, std::ios::binary);
  if (!file) {
    contents.left_out.push_back(path.string() + ": cannot be opened to see if it is a picture");
    return;
  }
  std::string start(kImageSignatureBytes, '\0');
  start.resize(file.read(start.data(), std::ssize(start)).gcount());
  const std::string suffix = lower_case_suffix(path);
  if (std::ranges::count(kCameraRawSuffixes, suffix) > 0) {
    leave_out("camera raw");
  } else if (image_kind(start) != ImageKind::kNone) {
    contents.pictures.push_back(path);
  } else if (const std::string_view format = unread_image_format(start); !format.empty()) {
    leave_out(format);
  } else if (std::ranges::count(kUnreadSuffixes, suffix) > 0) {
    leave_out(suffix);
  }
}

void sort_folder_entry(const fs::directory_entry& entry, FolderContents& contents) {
  const fs::path& path = entry.path();
  const std::string suffix = lower_case_suffix(path);
  std::error_code error;
  if (entry.is_directory(error)) {
    contents.folders.push_back(path);
  } else if (std::ranges::count(kPictureSuffixes, suffix) > 0) {
    contents.pictures.push_back(path);
  } else if (entry.is_regular_file(error)) {
    if (std::ranges::count(kSideFileSuffixes, suffix) == 0) sort_file_by_content(path, contents);
  } else if (!entry.exists(error) && entry.is_symlink(error)) {
    contents.left_out.push_back(fmt::format("{}: the link to {} is broken", path.string(),
                                            read_symlink(path, error).string()));
  }
}

FolderContents contents_at_depth(const fs::path& folder, int depth) {
  if (depth > kMaxFolderDepth) {
    fail_input("{}: folders nest more than {} deep; does a link lead back up?", folder.string(),
               kMaxFolderDepth);
  }
  return contents_of(folder);
}

FolderContents collect_below(const fs::path& folder, int depth) {
  FolderContents all = contents_at_depth(folder, depth);
  if (all.folders.empty()) return all;
  for (const fs::path& inner : std::exchange(all.folders, {})) {
    FolderContents found = collect_below(inner, depth + 1);
    if (!found.pictures.empty()) all.folders.push_back(inner);
    std::ranges::move(found.pictures, std::back_inserter(all.pictures));
    std::ranges::move(found.left_out, std::back_inserter(all.left_out));
  }
  if (depth == 0) std::ranges::sort(all.pictures);
  return all;
}

bool finds_picture(const fs::path& folder, int depth) {
  const FolderContents contents = contents_at_depth(folder, depth);
  return !contents.pictures.empty() ||
         std::ranges::any_of(contents.folders, [&](const fs::path& inner) {
           return finds_picture(inner, depth + 1);
         });
}

}  // namespace

FolderContents contents_of(const fs::path& folder) {
  FolderContents contents;
  for (const auto& entry : visible_entries(folder)) sort_folder_entry(entry, contents);
  return contents;
}

FolderContents contents_below(const fs::path& folder) {
  return collect_below(folder, 0);
}

bool holds_pictures(const fs::path& folder) {
  return finds_picture(folder, 0);
}

}  // namespace shflbw
