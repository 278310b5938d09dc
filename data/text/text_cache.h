#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

struct ParallelFiles;

/// A hash of everything that a cached result depends on.
class CacheKey {
 public:
  explicit CacheKey(std::string_view kind) { add(kind); }

  CacheKey& add(std::string_view bytes);
  CacheKey& add(std::int64_t number);
  /// The content, whatever the name and date.
  CacheKey& add_file(const std::filesystem::path& path);
  /// The same for both sides, with the choice of columns.
  CacheKey& add_text(const ParallelFiles& files);

  std::uint64_t value() const { return value_; }

 private:
  std::uint64_t value_ = 0;
};

/// Keeps slow results between runs. Entries are written atomically and carry a checksum, so runs
/// may share a folder, and a damaged entry counts as absent. Deleting the folder is always safe.
class TextCache {
 public:
  /// Keeps nothing.
  TextCache() = default;
  /// `warn` hears of an entry that cannot be written.
  TextCache(std::filesystem::path folder, std::function<void(const std::string&)> warn);

  /// $XDG_CACHE_HOME/shflbw or ~/.cache/shflbw; empty if neither is set.
  static std::filesystem::path default_folder();

  /// `Buffer` is std::string or std::vector<int32_t>.
  template <class Buffer>
  std::optional<Buffer> load(const CacheKey& key) const;
  void store(const CacheKey& key, std::string_view bytes) const;

 private:
  std::filesystem::path entry(const CacheKey& key) const;

  std::filesystem::path folder_;
  std::function<void(const std::string&)> warn_;
};

}  // namespace shflbw
