#include <algorithm>
#include <array>
#include <cerrno>
#include <system_error>
#include <utility>

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>
#include <zlib.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/line_reader.h>

namespace shflbw {

/// The bytes behind a descriptor, inflated if they are gzip. zlib's own gzread would wait for a
/// full buffer, which a person at a terminal never supplies.
class LineReader::Bytes {
 public:
  Bytes(const std::filesystem::path& path, std::string name) : name_(std::move(name)) {
    descriptor_ = path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC);
    if (descriptor_ < 0) fail_with_errno();
  }
  ~Bytes() {
    if (is_gzip_) inflateEnd(&stream_);
    close(descriptor_);
  }
  Bytes(const Bytes&) = delete;
  Bytes& operator=(const Bytes&) = delete;

  bool ready() const {
    pollfd request{.fd = descriptor_, .events = POLLIN};
    return stream_.avail_in > 0 || poll(&request, 1, 0) != 0;
  }

  /// Empty at the end; valid until the next call.
  std::string_view next() {
    if (is_gzip_) return inflate_some();
    const std::string_view bytes = read_some();
    if (std::exchange(has_started_, true) || !bytes.starts_with("\x1F\x8B")) return bytes;
    constexpr int kGzipWindowBits = MAX_WBITS + 16;
    if (inflateInit2(&stream_, kGzipWindowBits) != Z_OK) throw std::bad_alloc();
    is_gzip_ = true;
    offer(bytes);
    return inflate_some();
  }

 private:
  [[noreturn]] void fail_with_errno() const {
    fail_input("{}: cannot be read: {}", name_, std::generic_category().message(errno));
  }

  std::string_view read_some() {
    while (true) {
      const ssize_t count = read(descriptor_, input_.data(), input_.size());
      if (count >= 0) return {input_.data(), static_cast<size_t>(count)};
      if (errno != EINTR) fail_with_errno();
    }
  }

  void offer(std::string_view bytes) {
    stream_.next_in = reinterpret_cast<Bytef*>(input_.data());
    stream_.avail_in = bytes.size();
  }

  std::string_view inflate_some() {
    stream_.next_out = reinterpret_cast<Bytef*>(output_.data());
    stream_.avail_out = output_.size();
    while (stream_.avail_out == output_.size()) {
      if (stream_.avail_in == 0) offer(read_some());
      const bool is_between_members = stream_.total_in == 0;
      if (stream_.avail_in == 0 && is_between_members) break;
      const int status = inflate(&stream_, Z_NO_FLUSH);
      if (status == Z_STREAM_END) {
        inflateReset(&stream_);
      } else if (status != Z_OK) {
        fail_input("{}: the gzip data is {}. Fetch or compress the file again", name_,
                   status == Z_BUF_ERROR ? "cut short" : "damaged");
      }
    }
    return {output_.data(), output_.size() - stream_.avail_out};
  }

  std::string name_;
  int descriptor_ = -1;
  bool has_started_ = false;
  bool is_gzip_ = false;
  z_stream stream_{};
  std::array<char, 1 << 16> input_{};
  std::array<char, 1 << 16> output_{};
};

LineReader::LineReader(const std::filesystem::path& path)
    : name_(path == "-" ? "standard input" : path.string()),
      bytes_(std::make_unique<Bytes>(path, name_)) {}

LineReader::~LineReader() = default;

bool LineReader::holds_line() {
  line_end_ = std::min(text_.find('\n', line_end_), text_.size());
  return line_end_ < text_.size() || at_end_ || line_end_ - line_start_ > kMaxLineBytes;
}

void LineReader::fill() {
  text_.erase(0, line_start_);
  line_end_ -= std::exchange(line_start_, 0);
  const std::string_view bytes = bytes_->next();
  transcoder_.feed(bytes, text_);
  at_end_ = bytes.empty();
  if (at_end_) transcoder_.finish(text_);
}

bool LineReader::ready() {
  while (!holds_line()) {
    if (!bytes_->ready()) return false;
    fill();
  }
  return true;
}

bool LineReader::next(std::string& line) {
  while (!holds_line()) fill();
  if (line_start_ == text_.size()) return false;
  ++line_number_;
  if (line_end_ - line_start_ > kMaxLineBytes) {
    fail_input("{}:{}: the line is longer than {} MiB. Put one sentence on a line, ended by LF",
               name_, line_number_, kMaxLineBytes >> 20);
  }
  line.assign(text_, line_start_, line_end_ - line_start_);
  line_start_ = line_end_ = std::min(line_end_ + 1, text_.size());
  if (line.ends_with('\r')) line.pop_back();
  check_utf8(line, name_, line_number_);
  return true;
}

namespace {

std::vector<std::string> remaining_lines(LineReader& reader) {
  std::vector<std::string> lines;
  for (std::string line; reader.next(line);) lines.push_back(line);
  return lines;
}

}  // namespace

std::vector<std::string> read_lines(const std::filesystem::path& path) {
  LineReader reader(path);
  return remaining_lines(reader);
}

std::vector<std::vector<std::string>> read_aligned_lines(
    const std::vector<std::filesystem::path>& paths) {
  LineReader first(paths.at(0));
  std::vector<std::vector<std::string>> files{remaining_lines(first)};
  for (size_t i = 1; i < paths.size(); ++i) {
    LineReader other(paths[i]);
    files.push_back(remaining_lines(other));
    check_same_length(first, other);
  }
  return files;
}

void check_same_length(LineReader& first, LineReader& second) {
  std::string line;
  while (first.next(line) || second.next(line)) continue;
  if (first.line_number() != second.line_number()) {
    fail_input("{} has {} lines but {} has {}. They must match line for line", first.name(),
               first.line_number(), second.name(), second.line_number());
  }
}

}  // namespace shflbw
