#pragma once

#include <cstdint>
#include <filesystem>
#include <limits>
#include <string>
#include <string_view>

namespace shflbw {

/// The bytes of a file, read-only. A regular file is mapped; a pipe is read to its end. Throws an
/// InputError that names the path if it is missing, unreadable, a folder or over `max_bytes`.
class FileBytes {
 public:
  static constexpr std::int64_t kNoLimit = std::numeric_limits<std::int64_t>::max();

  explicit FileBytes(const std::filesystem::path& path, std::int64_t max_bytes = kNoLimit);
  ~FileBytes();
  FileBytes(const FileBytes&) = delete;
  FileBytes& operator=(const FileBytes&) = delete;

  std::string_view view() const { return view_; }

 private:
  std::string_view view_;
  std::string streamed_;
  void* mapping_ = nullptr;
};

/// A copy of a file's bytes, with the errors of FileBytes.
std::string read_file(const std::filesystem::path& path,
                      std::int64_t max_bytes = FileBytes::kNoLimit);

/// Streams into a temporary file that replaces `path` on commit(). Until then, and after any
/// failure or kill, the previous file is whole. Missing folders are created. A path that cannot be
/// opened is an InputError; a failed write, such as on a full disk, is a std::system_error.
class AtomicWriter {
 public:
  explicit AtomicWriter(const std::filesystem::path& path);
  ~AtomicWriter();
  AtomicWriter(const AtomicWriter&) = delete;
  AtomicWriter& operator=(const AtomicWriter&) = delete;

  void write(std::string_view bytes);
  void commit();

 private:
  [[noreturn]] void fail() const;

  std::filesystem::path path_;
  /// Empty once committed, and for a device or a pipe, which is written in place.
  std::filesystem::path temporary_;
  int descriptor_ = -1;
};

/// Replaces a file atomically.
void write_file(const std::filesystem::path& path, std::string_view bytes);

}  // namespace shflbw
