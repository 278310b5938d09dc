#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

namespace shflbw {

enum class TiffTag : std::uint16_t {
  kWidth = 256,
  kHeight = 257,
  kBitsPerSample = 258,
  kCompression = 259,
  kPhotometric = 262,
  kStripOffsets = 273,
  kOrientation = 274,
  kSamplesPerPixel = 277,
  kStripBytes = 279,
  kTileOffsets = 324,
  kTileBytes = 325,
  kExtraSamples = 338,
  kSampleFormat = 339,
};

/// The whole numbers in the first directory of a TIFF or BigTIFF file. An EXIF block has the same
/// layout. Reading past the end of the bytes, which must outlive this object, is an InputError.
class TiffDirectory {
 public:
  explicit TiffDirectory(std::string_view bytes);

  std::int64_t count(TiffTag tag) const;
  /// `absent` if the tag has no such value.
  std::int64_t value(TiffTag tag, std::int64_t absent, std::int64_t index = 0) const;
  /// Changes the tag's first value, if it has one, in the file that was read or in a copy of it.
  void overwrite(TiffTag tag, std::uint8_t value, std::string& file) const;

 private:
  struct Values {
    std::int64_t offset;
    std::int64_t count;
    int width;
  };

  std::int64_t number_at(std::int64_t offset, int width) const;

  std::string_view bytes_;
  std::map<TiffTag, Values> tags_;
};

}  // namespace shflbw
