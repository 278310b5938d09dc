#pragma once

#include <filesystem>
#include <stdexcept>

#include <shflbw/data/images/image.h>

namespace shflbw {

/// What to do about a photograph's EXIF orientation. torchvision ignores it.
enum class Exif : std::uint8_t { kIgnore, kApply };

/// No InputError, since the file may be sound and so must never be skipped.
class ImageOutOfMemory : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Decodes a file, going by its content, to 8-bit RGB. Transparency is dropped, and an animation
/// gives its first frame. A file that is unreadable, cut short or over the limits is an InputError
/// with the path and the cause.
Image read_image(const std::filesystem::path& path, Exif exif = Exif::kIgnore);

/// Throws as read_image does, for all the faults that show without decoding.
void check_image(const std::filesystem::path& path);

}  // namespace shflbw
