#include <cctype>
#include <charconv>
#include <cstdlib>

#include <shflbw/core/check.h>
#include <shflbw/data/images/image_header.h>

namespace shflbw {
namespace {

using namespace std::string_view_literals;

void expect_length(std::string_view bytes, int64_t length) {
  if (std::ssize(bytes) < length) fail_input("the file is cut short at {} bytes", bytes.size());
}

int64_t little_endian_at(std::string_view bytes, int64_t offset, int count) {
  int64_t value = 0;
  for (int i = 0; i < count; ++i) value |= big_endian_at(bytes, offset + i, 1) << (8 * i);
  return value;
}

// Walks the segments to the end marker. Skipping them by length passes over the EXIF thumbnail,
// which has markers of its own.
ImageSize jpeg_size(std::string_view bytes) {
  constexpr int kEndOfImage = 0xd9;
  ImageSize size;
  for (int64_t at = 2;;) {
    at = static_cast<int64_t>(std::min(bytes.find('\xff', at), bytes.size())) + 1;
    const int64_t marker = big_endian_at(bytes, at, 1);
    if (marker == kEndOfImage) return size;
    // A stuffed zero, fill, restart and start markers carry no length.
    if (marker <= 0x01 || marker == 0xff || (marker >= 0xd0 && marker <= 0xd8)) continue;
    const bool starts_frame =
        marker >> 4 == 0xc && marker != 0xc4 && marker != 0xc8 && marker != 0xcc;
    if (starts_frame && size == ImageSize{}) {
      size = {big_endian_at(bytes, at + 4, 2), big_endian_at(bytes, at + 6, 2)};
    }
    at += 1 + big_endian_at(bytes, at + 1, 2);
  }
}

ImageSize png_size(std::string_view bytes) {
  // A chunk is its length, its type, its data and a checksum.
  for (int64_t at = 8;; at += 12 + big_endian_at(bytes, at, 4)) {
    expect_length(bytes, at + 12);
    if (bytes.substr(at + 4, 4) == "IEND") break;
  }
  return {big_endian_at(bytes, 20, 4), big_endian_at(bytes, 16, 4)};
}

ImageSize bmp_size(std::string_view bytes) {
  constexpr int kOs2HeaderBytes = 12;
  if (little_endian_at(bytes, 14, 4) == kOs2HeaderBytes) {
    return {little_endian_at(bytes, 20, 2), little_endian_at(bytes, 18, 2)};
  }
  // A negative height marks rows stored from the top.
  const int64_t height = static_cast<int32_t>(little_endian_at(bytes, 22, 4));
  return {std::abs(height), little_endian_at(bytes, 18, 4)};
}

ImageSize webp_size(std::string_view bytes) {
  expect_length(bytes, std::max<int64_t>(16, 8 + little_endian_at(bytes, 4, 4)));
  const std::string_view chunk = bytes.substr(12, 4);
  if (chunk == "VP8X") {
    return {little_endian_at(bytes, 27, 3) + 1, little_endian_at(bytes, 24, 3) + 1};
  }
  constexpr int64_t kSideBits = 0x3fff;
  if (chunk == "VP8L") {
    const int64_t sides = little_endian_at(bytes, 21, 4);
    return {((sides >> 14) & kSideBits) + 1, (sides & kSideBits) + 1};
  }
  return {little_endian_at(bytes, 28, 2) & kSideBits, little_endian_at(bytes, 26, 2) & kSideBits};
}

ImageSize tiff_size(std::string_view bytes) {
  constexpr int kWidthTag = 256;
  constexpr int kHeightTag = 257;
  constexpr int kShortType = 3;
  const auto number = bytes[0] == 'I' ? little_endian_at : big_endian_at;
  const int64_t directory = number(bytes, 4, 4);
  ImageSize size;
  for (int64_t i = 0; i < number(bytes, directory, 2); ++i) {
    const int64_t entry = directory + 2 + 12 * i;
    const int64_t tag = number(bytes, entry, 2);
    const int64_t value =
        number(bytes, entry + 8, number(bytes, entry + 2, 2) == kShortType ? 2 : 4);
    if (tag == kWidthTag) size.width = std::max(size.width, value);
    if (tag == kHeightTag) size.height = std::max(size.height, value);
  }
  return size;
}

ImageSize pnm_size(std::string_view bytes) {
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
  const int64_t width = next_number();
  return {next_number(), width};
}

ImageSize stored_size(std::string_view bytes) {
  if (bytes.empty()) fail_input("the file is empty");
  if (bytes.starts_with("\xff\xd8")) return jpeg_size(bytes);
  if (bytes.starts_with("\x89PNG")) return png_size(bytes);
  if (bytes.starts_with("BM")) return bmp_size(bytes);
  if (bytes.starts_with("RIFF") && bytes.find("WEBP") == 8) return webp_size(bytes);
  if (bytes.starts_with("II*\0"sv) || bytes.starts_with("MM\0*"sv)) return tiff_size(bytes);
  if (bytes.size() > 2 && bytes[0] == 'P' && bytes[1] >= '1' && bytes[1] <= '6') {
    return pnm_size(bytes);
  }
  if (bytes.starts_with("version https://git-lfs")) {
    fail_input("the file is a Git LFS pointer; run 'git lfs pull'");
  }
  fail_input("the file is not a JPEG, PNG, BMP, WebP, TIFF or PNM image");
}

}  // namespace

int64_t big_endian_at(std::string_view bytes, int64_t offset, int count) {
  expect_length(bytes, offset + count);
  int64_t value = 0;
  for (const char byte : bytes.substr(offset, count))
    value = value << 8 | static_cast<uint8_t>(byte);
  return value;
}

ImageSize check_image_file(std::string_view bytes) {
  const ImageSize size = stored_size(bytes);
  if (size.height <= 0 || size.width <= 0) fail_input("the image's header gives no size");
  if (size.height > kMaxImagePixels / size.width) {
    fail_input("the image has {}x{} pixels, over the limit of {}", size.width, size.height,
               kMaxImagePixels);
  }
  return size;
}

}  // namespace shflbw
