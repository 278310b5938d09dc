#pragma once

#include <string_view>

#include <shflbw/data/images/image.h>

namespace shflbw {

/// Checks a JPEG, PNG, BMP, WebP, TIFF or PNM file without decoding it, and returns its stored
/// size. OpenCV would fill the missing part of a cut JPEG in silence, and would allocate whatever
/// a header asks for. Throws an InputError that gives the cause but names no file.
ImageSize check_image_file(std::string_view bytes);

/// The unsigned number in `count` bytes at `offset`. Throws an InputError past the end.
std::int64_t big_endian_at(std::string_view bytes, std::int64_t offset, int count);

}  // namespace shflbw
