#include <algorithm>
#include <array>

#include <shflbw/data/images/image_kind.h>

namespace shflbw {
namespace {

using namespace std::string_view_literals;

bool has_bytes_at(std::string_view bytes, size_t offset, std::string_view part) {
  return offset <= bytes.size() && bytes.substr(offset).starts_with(part);
}

// Text can start with "P1" too, so a size or a comment must follow.
bool starts_pnm(std::string_view bytes) {
  if (bytes.size() < 3 || bytes[0] != 'P' || bytes[1] < '1' || bytes[1] > '6') return false;
  const size_t next = bytes.find_first_not_of(" \t\r\n", 2);
  return next < bytes.size() &&
         (bytes[next] == '#' || (next > 2 && bytes[next] >= '0' && bytes[next] <= '9'));
}

}  // namespace

ImageKind image_kind(std::string_view bytes) {
  if (bytes.starts_with("\xff\xd8")) return ImageKind::kJpeg;
  if (bytes.starts_with("\x89PNG")) return ImageKind::kPng;
  // These are the high bytes of the header's length, which no text has.
  if (bytes.starts_with("BM") && has_bytes_at(bytes, 15, "\0\0\0"sv)) return ImageKind::kBmp;
  if (bytes.starts_with("RIFF") && has_bytes_at(bytes, 8, "WEBP")) return ImageKind::kWebp;
  if (bytes.starts_with("GIF87a") || bytes.starts_with("GIF89a")) return ImageKind::kGif;
  for (const std::string_view start : {"II*\0"sv, "MM\0*"sv, "II+\0"sv, "MM\0+"sv}) {
    if (bytes.starts_with(start)) return ImageKind::kTiff;
  }
  return starts_pnm(bytes) ? ImageKind::kPnm : ImageKind::kNone;
}

std::string_view unread_image_format(std::string_view bytes) {
  struct Signature {
    size_t offset;
    std::string_view bytes;
    std::string_view format;
  };
  constexpr auto kSignatures = std::to_array<Signature>({{4, "ftypavi", "AVIF"},
                                                         {4, "ftyphei", "HEIC"},
                                                         {4, "ftyphev", "HEIC"},
                                                         {4, "ftypmif1", "HEIF"},
                                                         {4, "ftypmsf1", "HEIF"},
                                                         {4, "jP  \r\n", "JPEG 2000"},
                                                         {0, "\xff\x4f\xff\x51", "JPEG 2000"},
                                                         {4, "JXL \r\n", "JPEG XL"},
                                                         {0, "\xff\x0a", "JPEG XL"},
                                                         {0, "II\xbc\x01", "JPEG XR"},
                                                         {0, "8BPS", "Photoshop"},
                                                         {0, "\x76\x2f\x31\x01", "OpenEXR"},
                                                         {0, "#?RADIANCE", "Radiance HDR"},
                                                         {0, "qoif", "QOI"},
                                                         {0, "DDS |", "DDS"},
                                                         {0, "P7\n", "PAM"},
                                                         {0, "PF\n", "PFM"},
                                                         {0, "Pf\n", "PFM"},
                                                         {0, "\0\0\1\0"sv, "ICO"},
                                                         {0, "<svg", "SVG"},
                                                         {128, "DICM", "DICOM"}});
  const auto found = std::ranges::find_if(kSignatures, [&](const Signature& signature) {
    return has_bytes_at(bytes, signature.offset, signature.bytes);
  });
  return found == kSignatures.end() ? "" : found->format;
}

}  // namespace shflbw
