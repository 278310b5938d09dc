// Record layouts follow PKWARE's APPNOTE.TXT, section 4.3.

#define ZLIB_CONST
#include <limits>

#include <zlib.h>

#include <shflbw/core/check.h>
#include <shflbw/core/io/byte_reader.h>
#include <shflbw/core/io/zip_archive.h>

namespace shflbw {
namespace {

constexpr std::string_view kLocalHeader = "PK\3\4";
constexpr std::string_view kDirectoryEntry = "PK\1\2";
constexpr std::string_view kDirectoryEnd = "PK\5\6";
constexpr std::string_view kZip64Locator = "PK\6\7";
constexpr std::string_view kZip64DirectoryEnd = "PK\6\6";
constexpr size_t kZip64LocatorBytes = 20;
constexpr uint16_t kZip64Field = 1;
constexpr uint32_t kSeeZip64 = std::numeric_limits<uint32_t>::max();
constexpr uint16_t kZipStored = 0;

/// A reader that stands `skip` bytes after the signature of the record at `offset`.
ByteReader open_record(std::string_view bytes, uint64_t offset, std::string_view signature,
                       size_t skip) {
  ByteReader reader(bytes);
  reader.take(offset);
  if (reader.take(signature.size()) != signature) {
    fail_input("the zip archive is damaged at byte {}; copy or download it again", offset);
  }
  reader.take(skip);
  return reader;
}

struct ZipDirectory {
  uint64_t entries;
  uint64_t offset;
};

ZipDirectory locate_directory(std::string_view bytes) {
  const size_t end = bytes.rfind(kDirectoryEnd);
  if (end == std::string_view::npos) {
    fail_input("the file is cut short: its zip directory is missing; copy or download it again");
  }
  ByteReader record = open_record(bytes, end, kDirectoryEnd, 6);
  ZipDirectory directory{record.read<uint16_t>(), 0};
  record.take(4);
  directory.offset = record.read<uint32_t>();
  record.take(record.read<uint16_t>());  // the comment
  if (end >= kZip64LocatorBytes &&
      bytes.substr(end - kZip64LocatorBytes).starts_with(kZip64Locator)) {
    ByteReader locator = open_record(bytes, end - kZip64LocatorBytes, kZip64Locator, 4);
    record = open_record(bytes, locator.read<uint64_t>(), kZip64DirectoryEnd, 28);
    directory.entries = record.read<uint64_t>();
    record.take(8);
    directory.offset = record.read<uint64_t>();
  }
  return directory;
}

/// Replaces each of `values` that did not fit 32 bits from an entry's extra fields.
void widen_zip64(ByteReader extra, std::initializer_list<uint64_t*> values) {
  while (extra.rest().size() >= 4) {
    const auto id = extra.read<uint16_t>();
    ByteReader field(extra.take(extra.read<uint16_t>()));
    for (uint64_t* value : values) {
      if (id == kZip64Field && *value == kSeeZip64) *value = field.read<uint64_t>();
    }
  }
}

bool inflate_exactly(std::string_view compressed, std::string& target) {
  z_stream stream{};
  if (inflateInit2(&stream, -MAX_WBITS) != Z_OK) throw std::bad_alloc();
  stream.next_in = reinterpret_cast<const Bytef*>(compressed.data());
  stream.avail_in = static_cast<uInt>(compressed.size());
  stream.next_out = reinterpret_cast<Bytef*>(target.data());
  stream.avail_out = static_cast<uInt>(target.size());
  const bool whole =
      inflate(&stream, Z_FINISH) == Z_STREAM_END && stream.total_out == target.size();
  inflateEnd(&stream);
  return whole;
}

}  // namespace

ZipArchive::ZipArchive(std::string_view bytes) : bytes_(bytes) {
  auto [count, offset] = locate_directory(bytes);
  for (; count > 0; --count) {
    ByteReader record = open_record(bytes, offset, kDirectoryEntry, 6);
    Entry entry{.method = record.read<uint16_t>()};
    record.take(4);  // time and date
    entry.checksum = record.read<uint32_t>();
    entry.stored_bytes = record.read<uint32_t>();
    entry.bytes = record.read<uint32_t>();
    const auto name_bytes = record.read<uint16_t>();
    const auto extra_bytes = record.read<uint16_t>();
    const auto comment_bytes = record.read<uint16_t>();
    record.take(8);  // disk and attributes
    entry.offset = record.read<uint32_t>();
    const std::string name(record.take(name_bytes));
    widen_zip64(ByteReader(record.take(extra_bytes)),
                {&entry.bytes, &entry.stored_bytes, &entry.offset});
    record.take(comment_bytes);
    entries_[name] = entry;
    offset = bytes.size() - record.rest().size();
  }
}

std::string ZipArchive::find_suffix(std::string_view suffix) const {
  for (const auto& [name, entry] : entries_) {
    if (name.ends_with(suffix)) return name;
  }
  return {};
}

std::string_view ZipArchive::read(const std::string& name, MemoryBudget& budget) {
  if (!contains(name)) fail_input("the zip archive lacks '{}'", name);
  const Entry& entry = entries_.at(name);
  ByteReader record = open_record(bytes_, entry.offset, kLocalHeader, 22);
  const auto name_bytes = record.read<uint16_t>();
  record.take(name_bytes + record.read<uint16_t>());
  std::string_view content = record.take(entry.stored_bytes);
  budget.spend(name, std::max(entry.bytes, entry.stored_bytes));
  if (entry.method != kZipStored) {
    if (entry.method != Z_DEFLATED ||
        !inflate_exactly(content, inflated_.emplace_back(entry.bytes, '\0'))) {
      fail_input("'{}' in the zip archive cannot be decompressed", name);
    }
    content = inflated_.back();
  }
  // torch.save can be told to leave the checksums at zero.
  if (entry.checksum != 0 &&
      entry.checksum !=
          crc32_z(0, reinterpret_cast<const Bytef*>(content.data()), content.size())) {
    fail_input("the file is damaged: '{}' fails its checksum; copy or download it again", name);
  }
  return content;
}

}  // namespace shflbw
