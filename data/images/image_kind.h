#pragma once

// Telling an image file's format from its first bytes.

#include <cstdint>
#include <string_view>

namespace shflbw {

/// The formats that are read.
enum class ImageKind : std::uint8_t { kNone, kJpeg, kPng, kBmp, kWebp, kTiff, kPnm, kGif };

/// The functions here look at no more of a file than this.
inline constexpr std::size_t kImageSignatureBytes = 132;

ImageKind image_kind(std::string_view bytes);

/// "HEIC", for example, if the bytes start a picture in a format that is not read; else empty.
std::string_view unread_image_format(std::string_view bytes);

/// How the message on such a picture ends.
inline constexpr std::string_view kConvertImageAdvice = "convert it to an 8-bit JPEG or PNG";

}  // namespace shflbw
