#include <cstdlib>
#include <fstream>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/random.h>
#include <shflbw/data/text/parallel_files.h>
#include <shflbw/data/text/text_cache.h>

namespace shflbw {
namespace {

uint64_t entry_checksum(CacheKey key, std::string_view bytes) {
  return key.add(bytes).value();
}

}  // namespace

CacheKey& CacheKey::add(std::string_view bytes) {
  value_ = derive_seed(value_, std::hash<std::string_view>()(bytes));
  return *this;
}

CacheKey& CacheKey::add(int64_t number) {
  value_ = derive_seed(value_, static_cast<uint64_t>(number));
  return *this;
}

CacheKey& CacheKey::add_file(const std::filesystem::path& path) {
  return add(FileBytes(path).view());
}

CacheKey& CacheKey::add_text(const ParallelFiles& files) {
  add_file(files.source);
  if (!files.is_one_file()) return add_file(files.target);
  add(std::ssize(files.choice.columns));
  for (const std::string& column : files.choice.columns) add(column);
  return add(files.choice.source_language).add(files.choice.target_language);
}

TextCache::TextCache(std::filesystem::path folder, std::function<void(const std::string&)> warn)
    : folder_(std::move(folder)), warn_(std::move(warn)) {}

std::filesystem::path TextCache::default_folder() {
  for (const auto& [variable, below] :
       {std::pair{"XDG_CACHE_HOME", "shflbw"}, std::pair{"HOME", ".cache/shflbw"}}) {
    const char* folder = std::getenv(variable);
    if (folder != nullptr && *folder != '\0') return std::filesystem::path(folder) / below;
  }
  return {};
}

std::filesystem::path TextCache::entry(const CacheKey& key) const {
  return folder_ / fmt::format("text-{:016x}.bin", key.value());
}

template <class Buffer>
std::optional<Buffer> TextCache::load(const CacheKey& key) const {
  if (folder_.empty()) return std::nullopt;
  uint64_t checksum = 0;
  std::error_code error;
  const auto file_size = std::filesystem::file_size(entry(key), error);
  if (error || file_size < sizeof checksum) return std::nullopt;

  constexpr size_t kItemSize = sizeof(typename Buffer::value_type);
  Buffer buffer((file_size - sizeof checksum) / kItemSize, 0);
  auto* bytes = reinterpret_cast<char*>(buffer.data());
  const size_t size = buffer.size() * kItemSize;
  std::ifstream file(entry(key), std::ios::binary);
  file.read(reinterpret_cast<char*>(&checksum), sizeof checksum);
  file.read(bytes, static_cast<std::streamsize>(size));
  if (!file || checksum != entry_checksum(key, {bytes, size})) return std::nullopt;
  return buffer;
}

template std::optional<std::string> TextCache::load(const CacheKey&) const;
template std::optional<std::vector<int32_t>> TextCache::load(const CacheKey&) const;

void TextCache::store(const CacheKey& key, std::string_view bytes) const {
  if (folder_.empty()) return;
  try {
    const uint64_t checksum = entry_checksum(key, bytes);
    AtomicWriter file(entry(key));
    file.write({reinterpret_cast<const char*>(&checksum), sizeof checksum});
    file.write(bytes);
    file.commit();
  } catch (const std::runtime_error& error) {
    warn_(fmt::format("going on without the cache: {}", error.what()));
  }
}

}  // namespace shflbw
