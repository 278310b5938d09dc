#pragma once

#include <filesystem>

#include <shflbw/data/images/image.h>

namespace shflbw {

/// What to do about a photograph's EXIF orientation. torchvision ignores it.
enum class Exif : std::uint8_t { kIgnore, kApply };

/// Decodes a file, going by its content, to 8-bit RGB; transparency is dropped. A file that is
/// unreadable, cut short or too large is an InputError with the path and the cause.
Image read_image(const std::filesystem::path& path, Exif exif = Exif::kIgnore);

/// Throws as read_image does, for all the faults that show without decoding.
void check_image(const std::filesystem::path& path);

}  // namespace shflbw
