#pragma once

#include <string>
#include <string_view>

#include <shflbw/data/images/image.h>
#include <shflbw/data/images/image_kind.h>

namespace shflbw {

/// What shows of an image file without decoding it. The views are of the file's bytes.
struct ImageHeader {
  ImageKind kind = ImageKind::kNone;
  /// As stored, before any turning.
  ImageSize size;
  /// The EXIF block, if there is one.
  std::string_view exif;
  /// Such as "a 12-bit JPEG", for a form that a decoder may lack although the file is sound.
  std::string rare_form;
  /// In a PNM file, the level of white, unless the decoder scales it to 255 by itself.
  std::int64_t white = 0;
  /// In an animated WebP, the chunk with the first frame's colours, and its place on the canvas.
  std::string_view first_frame;
  Region frame_place;
};

/// Checks a file in any format of ImageKind. OpenCV would fill the missing part of a cut JPEG in
/// silence, and would allocate whatever a header asks for. Throws an InputError that gives the
/// cause but names no file.
ImageHeader read_image_header(std::string_view bytes);

/// The same checks; returns the stored size.
ImageSize check_image_file(std::string_view bytes);

/// The unsigned number in `count` bytes at `offset`. Throws an InputError past the end.
std::int64_t big_endian_at(std::string_view bytes, std::int64_t offset, int count);
std::int64_t little_endian_at(std::string_view bytes, std::int64_t offset, int count);

}  // namespace shflbw
