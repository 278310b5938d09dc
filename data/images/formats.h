#pragma once

// Data sets on disk. docs/images.md shows the layouts.

#include <filesystem>

#include <shflbw/data/images/labels.h>

namespace shflbw {

enum class ImageFormat : uint8_t { kIdx, kCifar, kFolders };
enum class ImageSplit : uint8_t { kTrain, kTest };

/// Goes by the names of the files in `folder`.
ImageFormat detect_image_format(const std::filesystem::path& folder);

/// Throws an InputError that says what was expected if the split is absent or has no images.
ImageSet read_image_set(const std::filesystem::path& folder, ImageFormat format, ImageSplit split);

/// MNIST's layout, each file gzipped or not.
bool holds_idx(const std::filesystem::path& folder);
ImageSet read_idx(const std::filesystem::path& folder, ImageSplit split);

/// The binary versions of CIFAR-10 and CIFAR-100.
bool holds_cifar(const std::filesystem::path& folder);
ImageSet read_cifar(const std::filesystem::path& folder, ImageSplit split);

/// A folder for each class, under splits such as train/ and val/, or directly in `folder`. Without
/// a held-out split, both are the same images. Classes are sorted by name, or by number if all the
/// names are numbers.
ImageSet read_class_folders(const std::filesystem::path& folder, ImageSplit split);

/// Every image under `folder`, at any depth, with the label 0.
ImageSet read_unlabelled_images(const std::filesystem::path& folder);

/// The contents of a folder, sorted, without hidden entries and those that systems leave behind.
std::vector<std::filesystem::directory_entry> visible_entries(const std::filesystem::path& folder);

}  // namespace shflbw
