#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace shflbw {

/// What lies directly in a folder, sorted by name. Files that are no pictures are not listed.
struct FolderContents {
  std::vector<std::filesystem::path> folders;
  /// Files that have a picture's suffix, and others that start as a picture does.
  std::vector<std::filesystem::path> pictures;
  /// "PATH: CAUSE" for each picture in a format that is not read, and for each link or file that
  /// may hide pictures but cannot be opened.
  std::vector<std::string> left_out;

  /// Whether there are more folders than pictures, as in a split and unlike in a class.
  bool is_mostly_folders() const { return folders.size() > pictures.size(); }
};

FolderContents contents_of(const std::filesystem::path& folder);

/// Every picture under `folder`, at any depth, and all that is left out there. The result's
/// `folders` are those directly in `folder` that have pictures.
FolderContents contents_below(const std::filesystem::path& folder);

/// Whether contents_below would find a picture. It stops at the first.
bool holds_pictures(const std::filesystem::path& folder);

}  // namespace shflbw
