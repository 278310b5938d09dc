#include <algorithm>
#include <cctype>
#include <charconv>
#include <cstdlib>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/data/images/gif.h>
#include <shflbw/data/images/image_header.h>
#include <shflbw/data/images/tiff_directory.h>

namespace shflbw {
namespace {

// libpng's limit, which is the lowest among the decoders.
constexpr int64_t kMaxImageSide = 1'000'000;

void expect_length(std::string_view bytes, int64_t length) {
  if (std::ssize(bytes) < length) fail_input("the file is cut short at {} bytes", bytes.size());
}

std::string rare_jpeg_form(int64_t frame_marker, int64_t bits) {
  constexpr int kProgressiveMarker = 0xc2;
  if (bits != 8) return fmt::format("a {}-bit JPEG", bits);
  if (frame_marker % 4 == 3) return "a lossless JPEG";
  return frame_marker > kProgressiveMarker ? "an arithmetic or hierarchical JPEG" : "";
}

// Walks the segments to the end marker. Skipping them by length passes over the EXIF thumbnail,
// which has markers of its own.
void read_jpeg_header(std::string_view bytes, ImageHeader& header) {
  constexpr int kEndOfImage = 0xd9;
  constexpr int kExifMarker = 0xe1;
  for (int64_t at = 2;;) {
    at = static_cast<int64_t>(std::min(bytes.find('\xff', at), bytes.size())) + 1;
    const int64_t marker = big_endian_at(bytes, at, 1);
    if (marker == kEndOfImage) return;
    // A stuffed zero, fill, restart and start markers carry no length.
    if (marker <= 0x01 || marker == 0xff || (marker >= 0xd0 && marker <= 0xd8)) continue;
    const int64_t length = big_endian_at(bytes, at + 1, 2);
    const bool starts_frame =
        marker >> 4 == 0xc && marker != 0xc4 && marker != 0xc8 && marker != 0xcc;
    if (starts_frame && header.size == ImageSize{}) {
      header.size = {big_endian_at(bytes, at + 4, 2), big_endian_at(bytes, at + 6, 2)};
      header.rare_form = rare_jpeg_form(marker, big_endian_at(bytes, at + 3, 1));
    }
    if (marker == kExifMarker && header.exif.empty() && bytes.substr(at + 3).starts_with("Exif"))
      header.exif = bytes.substr(at + 3, std::max<int64_t>(0, length - 2));
    at += 1 + length;
  }
}

void read_png_header(std::string_view bytes, ImageHeader& header) {
  // A chunk is its length, its type, its data and a checksum.
  for (int64_t at = 8;; at += 12 + big_endian_at(bytes, at, 4)) {
    expect_length(bytes, at + 12);
    const std::string_view type = bytes.substr(at + 4, 4);
    if (type == "IEND") break;
    if (type == "eXIf") header.exif = bytes.substr(at + 8, big_endian_at(bytes, at, 4));
    if (type == "CgBI") fail_input("a PNG in Apple's CgBI form is not read; save it again as PNG");
  }
  header.size = {big_endian_at(bytes, 20, 4), big_endian_at(bytes, 16, 4)};
}

void read_bmp_header(std::string_view bytes, ImageHeader& header) {
  constexpr int kOs2HeaderBytes = 12;
  if (little_endian_at(bytes, 14, 4) == kOs2HeaderBytes) {
    header.size = {little_endian_at(bytes, 20, 2), little_endian_at(bytes, 18, 2)};
    return;
  }
  // A negative height marks rows stored from the top.
  const int64_t height = static_cast<int32_t>(little_endian_at(bytes, 22, 4));
  header.size = {std::abs(height), little_endian_at(bytes, 18, 4)};
  const int64_t bits = little_endian_at(bytes, 28, 2);
  if (const int64_t method = little_endian_at(bytes, 30, 4); method != 0 || bits == 2)
    header.rare_form = fmt::format("a {}-bit BMP with compression {}", bits, method);
}

// The first chunk of a type, with its 8-byte head, among those from `at` on; empty if none is.
std::string_view find_webp_chunk(std::string_view bytes, int64_t at, std::string_view type) {
  while (at + 8 <= std::ssize(bytes)) {
    const int64_t length = little_endian_at(bytes, at + 4, 4);
    if (bytes.substr(at).starts_with(type)) return bytes.substr(at, 8 + length);
    at += 8 + length + length % 2;
  }
  return {};
}

// Of a "VP8L" or "VP8 " chunk.
ImageSize webp_picture_size(std::string_view chunk) {
  constexpr int64_t kSideBits = 0x3fff;
  if (chunk.starts_with("VP8L")) {
    const int64_t sides = little_endian_at(chunk, 9, 4);
    return {((sides >> 14) & kSideBits) + 1, (sides & kSideBits) + 1};
  }
  return {little_endian_at(chunk, 16, 2) & kSideBits, little_endian_at(chunk, 14, 2) & kSideBits};
}

void read_webp_header(std::string_view bytes, ImageHeader& header) {
  constexpr int64_t kFirstChunk = 12;
  expect_length(bytes, std::max<int64_t>(16, 8 + little_endian_at(bytes, 4, 4)));
  if (bytes.substr(kFirstChunk, 4) != "VP8X") {
    header.size = webp_picture_size(bytes.substr(kFirstChunk));
    return;
  }
  header.size = {little_endian_at(bytes, 27, 3) + 1, little_endian_at(bytes, 24, 3) + 1};
  if (const std::string_view exif = find_webp_chunk(bytes, kFirstChunk, "EXIF"); !exif.empty())
    header.exif = exif.substr(8);
  const std::string_view frame = find_webp_chunk(bytes, kFirstChunk, "ANMF");
  if (frame.empty()) return;
  header.first_frame = find_webp_chunk(frame, 24, "VP8");
  const Region place = {2 * little_endian_at(frame, 11, 3), 2 * little_endian_at(frame, 8, 3),
                        webp_picture_size(header.first_frame)};
  if (place.top + place.size.height > header.size.height ||
      place.left + place.size.width > header.size.width) {
    fail_input("the WebP data is damaged: its first frame lies outside the canvas");
  }
  header.frame_place = place;
}

void read_tiff_header(std::string_view bytes, ImageHeader& header) {
  const TiffDirectory tiff(bytes);
  header.size = {tiff.value(TiffTag::kHeight, 0), tiff.value(TiffTag::kWidth, 0)};
  header.exif = bytes;
  const bool is_tiled = tiff.count(TiffTag::kTileOffsets) > 0;
  const TiffTag offsets = is_tiled ? TiffTag::kTileOffsets : TiffTag::kStripOffsets;
  const TiffTag lengths = is_tiled ? TiffTag::kTileBytes : TiffTag::kStripBytes;
  int64_t end = 0;
  for (int64_t i = 0; i < tiff.count(offsets); ++i)
    end = std::max(end, tiff.value(offsets, 0, i) + tiff.value(lengths, 0, i));
  // Some writers get the length of a lone strip wrong, and decoders work it out.
  if (tiff.count(offsets) > 1) expect_length(bytes, end);
  constexpr int kSignedSamples = 2;
  constexpr int kFloatSamples = 3;
  const int64_t bits = tiff.value(TiffTag::kBitsPerSample, 1);
  const int64_t type = tiff.value(TiffTag::kSampleFormat, 1);
  if (type == kFloatSamples || type == kSignedSamples || bits > 16) {
    const char* integer = type == kSignedSamples ? "signed" : "integer";
    fail_input("a TIFF of {}-bit {} samples does not say which level is white; scale it and {}",
               bits, type == kFloatSamples ? "floating-point" : integer, kConvertImageAdvice);
  }
  if (end > std::ssize(bytes)) return;
  // The format has too many forms to tell which of them a given OpenCV reads.
  header.rare_form =
      fmt::format("a TIFF with {} {}-bit samples a pixel, colour model {} and compression {}",
                  tiff.value(TiffTag::kSamplesPerPixel, 1), bits,
                  tiff.value(TiffTag::kPhotometric, 0), tiff.value(TiffTag::kCompression, 1));
}

void read_pnm_header(std::string_view bytes, ImageHeader& header) {
  const char form = bytes[1];
  bytes.remove_prefix(2);
  const auto next_number = [&bytes] {
    while (!bytes.empty() && (bytes[0] == '#' || std::isspace(static_cast<uint8_t>(bytes[0])))) {
      bytes.remove_prefix(bytes[0] == '#' ? std::min(bytes.find_first_of("\r\n"), bytes.size())
                                          : 1);
    }
    int64_t value = 0;
    const char* end = std::from_chars(bytes.data(), bytes.data() + bytes.size(), value).ptr;
    bytes.remove_prefix(end - bytes.data());
    return value;
  };
  header.size.width = next_number();
  header.size.height = next_number();
  const bool is_bitmap = form == '1' || form == '4';
  const int64_t white = is_bitmap ? 255 : next_number();
  // OpenCV scales the 8-bit text forms, and takes any 16-bit level for one out of 65,535.
  if ((white > 255 && white < 65535) || (white < 255 && form >= '5')) header.white = white;
}

[[noreturn]] void fail_unknown_image(std::string_view bytes) {
  if (bytes.empty()) fail_input("the file is empty");
  if (const std::string_view format = unread_image_format(bytes); !format.empty())
    fail_input("{} pictures are not read; {}", format, kConvertImageAdvice);
  constexpr std::string_view kRefusal =
      "the file is not a JPEG, PNG, GIF, BMP, WebP, TIFF or PNM image";
  try {
    refuse_placeholder(bytes);
  } catch (const InputError& cause) {
    fail_input("{}: {}", kRefusal, cause.what());
  }
  fail_input("{}", kRefusal);
}

}  // namespace

int64_t big_endian_at(std::string_view bytes, int64_t offset, int count) {
  expect_length(bytes, offset + count);
  int64_t value = 0;
  for (const char byte : bytes.substr(offset, count))
    value = value << 8 | static_cast<uint8_t>(byte);
  return value;
}

int64_t little_endian_at(std::string_view bytes, int64_t offset, int count) {
  int64_t value = 0;
  for (int i = 0; i < count; ++i) value |= big_endian_at(bytes, offset + i, 1) << (8 * i);
  return value;
}

ImageHeader read_image_header(std::string_view bytes) {
  ImageHeader header{.kind = image_kind(bytes)};
  switch (header.kind) {
    case ImageKind::kNone:
      fail_unknown_image(bytes);
    case ImageKind::kJpeg:
      read_jpeg_header(bytes, header);
      break;
    case ImageKind::kPng:
      read_png_header(bytes, header);
      break;
    case ImageKind::kBmp:
      read_bmp_header(bytes, header);
      break;
    case ImageKind::kWebp:
      read_webp_header(bytes, header);
      break;
    case ImageKind::kTiff:
      read_tiff_header(bytes, header);
      break;
    case ImageKind::kPnm:
      read_pnm_header(bytes, header);
      break;
    case ImageKind::kGif:
      header.size = gif_size(bytes);
      break;
  }
  const auto [height, width] = header.size;
  if (height <= 0 || width <= 0) fail_input("the image's header gives no size");
  if (height > kMaxImagePixels / width || std::max(height, width) > kMaxImageSide) {
    fail_input("the image has {}x{} pixels, over the limit of {} in all or {} a side", width,
               height, kMaxImagePixels, kMaxImageSide);
  }
  return header;
}

ImageSize check_image_file(std::string_view bytes) {
  return read_image_header(bytes).size;
}

}  // namespace shflbw
