#include <algorithm>

#include <shflbw/data/images/image_header.h>
#include <shflbw/data/images/tiff_directory.h>

namespace shflbw {
namespace {

// 0 for the types that are not whole numbers.
int width_of_tiff_type(int64_t type) {
  if (type == 1 || type == 6) return 1;
  if (type == 3 || type == 8) return 2;
  if (type == 4 || type == 9) return 4;
  return type == 16 || type == 17 ? 8 : 0;
}

}  // namespace

TiffDirectory::TiffDirectory(std::string_view bytes) : bytes_(bytes) {
  constexpr int kBigTiffVersion = 43;
  const bool is_big = number_at(2, 2) == kBigTiffVersion;
  const int word = is_big ? 8 : 4;
  const int count_width = is_big ? 8 : 2;
  const int64_t start = number_at(word, word);
  const int64_t entries = number_at(start, count_width);
  for (int64_t i = 0; i < entries; ++i) {
    // An entry is a tag, a type, a count, and then the values if they fit or else their offset.
    const int64_t entry = start + count_width + i * (4 + 2 * word);
    const int width = width_of_tiff_type(number_at(entry + 2, 2));
    const int64_t count = number_at(entry + 4, word);
    const int64_t field = entry + 4 + word;
    if (width == 0) continue;
    tags_.emplace(static_cast<TiffTag>(number_at(entry, 2)),
                  Values{count * width <= word ? field : number_at(field, word), count, width});
  }
}

int64_t TiffDirectory::count(TiffTag tag) const {
  const auto found = tags_.find(tag);
  return found == tags_.end() ? 0 : found->second.count;
}

int64_t TiffDirectory::value(TiffTag tag, int64_t absent, int64_t index) const {
  if (index >= count(tag)) return absent;
  const Values& values = tags_.at(tag);
  return number_at(values.offset + index * values.width, values.width);
}

void TiffDirectory::overwrite(TiffTag tag, uint8_t value, std::string& file) const {
  if (this->value(tag, value) == value) return;
  const Values& values = tags_.at(tag);
  std::fill_n(file.begin() + values.offset, values.width, '\0');
  file[values.offset + (bytes_.starts_with('I') ? 0 : values.width - 1)] = static_cast<char>(value);
}

// Capped far beyond any file's length, so that sums and products of the results cannot overflow.
int64_t TiffDirectory::number_at(int64_t offset, int width) const {
  constexpr uint64_t kCap = uint64_t{1} << 48;
  const auto read = bytes_.starts_with('I') ? little_endian_at : big_endian_at;
  return static_cast<int64_t>(std::min(static_cast<uint64_t>(read(bytes_, offset, width)), kCap));
}

}  // namespace shflbw
