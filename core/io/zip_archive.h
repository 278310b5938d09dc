#pragma once

#include <deque>
#include <map>
#include <string>
#include <string_view>

#include <shflbw/core/io/stored_tensor.h>

namespace shflbw {

/// A zip archive in memory, zip64 included. Faults are InputErrors.
class ZipArchive {
 public:
  /// `bytes` must outlive the archive.
  explicit ZipArchive(std::string_view bytes);

  bool contains(const std::string& name) const { return entries_.contains(name); }
  /// The name of an entry that ends with `suffix`; empty if there is none.
  std::string find_suffix(std::string_view suffix) const;

  /// An entry's checked bytes, valid as long as the archive. Stored entries are not copied.
  std::string_view read(const std::string& name, MemoryBudget& budget);

 private:
  struct Entry {
    uint16_t method = 0;
    uint32_t checksum = 0;
    uint64_t stored_bytes = 0;
    uint64_t bytes = 0;
    uint64_t offset = 0;
  };

  std::string_view bytes_;
  std::map<std::string, Entry> entries_;
  std::deque<std::string> inflated_;
};

}  // namespace shflbw
