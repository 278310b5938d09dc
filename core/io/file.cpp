#include <array>
#include <atomic>
#include <cerrno>
#include <system_error>
#include <utility>

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

std::string last_error() {
  return std::generic_category().message(errno);
}

struct OpenFile {
  OpenFile(const fs::path& path, int flags) : descriptor(::open(path.c_str(), flags | O_CLOEXEC)) {}
  ~OpenFile() {
    if (descriptor >= 0) ::close(descriptor);
  }
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;

  int descriptor;
};

void check_file_size(const fs::path& path, int64_t bytes, int64_t max_bytes) {
  if (bytes > max_bytes) {
    fail_input("{}: larger than the limit of {} bytes for this kind of file", path.string(),
               max_bytes);
  }
}

std::string read_stream(const fs::path& path, int descriptor, int64_t max_bytes) {
  std::string bytes;
  std::array<char, 1 << 16> block{};
  while (const ssize_t count = ::read(descriptor, block.data(), block.size())) {
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) fail_input("{}: cannot be read: {}", path.string(), last_error());
    check_file_size(path, std::ssize(bytes) + count, max_bytes);
    bytes.append(block.data(), count);
  }
  return bytes;
}

/// Hidden, and beside the target: rename() cannot cross file systems.
fs::path temporary_beside(const fs::path& path) {
  static std::atomic<int> counter = 0;
  constexpr size_t kNameBytesKept = 200;
  return path.parent_path() / fmt::format(".{}.{}-{}.partial",
                                          path.filename().string().substr(0, kNameBytesKept),
                                          ::getpid(), counter++);
}

}  // namespace

FileBytes::FileBytes(const fs::path& path, int64_t max_bytes) {
  const OpenFile file(path, O_RDONLY);
  struct stat status{};
  if (file.descriptor < 0 || ::fstat(file.descriptor, &status) != 0) {
    if (errno == ENOENT) fail_input("{}: no such file", path.string());
    fail_input("{}: cannot be read: {}", path.string(), last_error());
  }
  if (S_ISDIR(status.st_mode)) fail_input("{}: is a folder, not a file", path.string());
  if (S_ISREG(status.st_mode) && status.st_size > 0) {
    check_file_size(path, status.st_size, max_bytes);
    void* mapping = ::mmap(nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file.descriptor, 0);
    if (mapping != MAP_FAILED) {
      mapping_ = mapping;
      view_ = {static_cast<const char*>(mapping), static_cast<size_t>(status.st_size)};
      return;
    }
  }
  streamed_ = read_stream(path, file.descriptor, max_bytes);
  view_ = streamed_;
}

FileBytes::~FileBytes() {
  if (mapping_ != nullptr) ::munmap(mapping_, view_.size());
}

std::string read_file(const fs::path& path, int64_t max_bytes) {
  return std::string(FileBytes(path, max_bytes).view());
}

AtomicWriter::AtomicWriter(const fs::path& path) : path_(path) {
  std::error_code error;
  const fs::file_status previous = fs::status(path, error);
  if (fs::is_directory(previous) || !path.has_filename()) {
    fail_input("{}: is a folder; give the name of a file to write", path.string());
  }
  if (fs::is_other(previous)) {
    descriptor_ = ::open(path.c_str(), O_WRONLY | O_CLOEXEC);
  } else {
    if (fs::exists(previous) && fs::is_symlink(path)) path_ = fs::canonical(path);
    fs::create_directories(path_.parent_path(), error);  // open() reports a failure
    temporary_ = temporary_beside(path_);
    descriptor_ = ::open(temporary_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
  }
  if (descriptor_ < 0) fail_input("{}: cannot be written: {}", path.string(), last_error());
  if (fs::is_regular_file(previous)) {
    fs::permissions(temporary_, previous.permissions(), error);
  }
}

AtomicWriter::~AtomicWriter() {
  if (descriptor_ >= 0) ::close(descriptor_);
  if (!temporary_.empty()) ::unlink(temporary_.c_str());
}

void AtomicWriter::write(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t count = ::write(descriptor_, bytes.data(), bytes.size());
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) fail();
    bytes.remove_prefix(count);
  }
}

void AtomicWriter::commit() {
  if (temporary_.empty()) return;
  if (::fsync(descriptor_) != 0 || ::close(std::exchange(descriptor_, -1)) != 0) fail();
  if (::rename(temporary_.c_str(), path_.c_str()) != 0) fail();
  temporary_.clear();
  // Makes the rename durable. Some file systems cannot sync a folder, which is no reason to fail.
  const OpenFile folder(fs::absolute(path_).parent_path(), O_RDONLY);
  if (folder.descriptor >= 0) ::fsync(folder.descriptor);
}

void AtomicWriter::fail() const {
  const int cause = errno;
  throw std::system_error(cause, std::generic_category(), path_.string() + ": cannot be written");
}

void write_file(const fs::path& path, std::string_view bytes) {
  AtomicWriter writer(path);
  writer.write(bytes);
  writer.commit();
}

}  // namespace shflbw
