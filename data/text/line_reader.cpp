#include <algorithm>
#include <array>
#include <cerrno>
#include <fstream>
#include <system_error>
#include <utility>

#include <zlib.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// Goes on from the sentence that gives both lengths; empty if the cause is not known.
std::string cause_of_other_length(const LineReader& longer, const LineReader& shorter) {
  const int64_t surplus = longer.line_number() - shorter.line_number();
  const LineReader::Oddities& odd = longer.oddities();
  if (odd.last_line_with_text <= shorter.line_number()) {
    return surplus == 1 ? fmt::format(". The last line of {}, line {}, is blank; remove it",
                                      longer.name(), longer.line_number())
                        : fmt::format(". The last {} lines of {} are blank; remove them", surplus,
                                      longer.name());
  }
  if (const int64_t line = shorter.oddities().first_line_with_cr; line > 0) {
    return ". " + inner_cr_message(shorter.name(), line);
  }
  if (odd.blank_lines - shorter.oddities().blank_lines != surplus) return "";
  return fmt::format(". Blank lines make up the difference; the first in {} is line {}",
                     longer.name(), odd.first_blank_line);
}

}  // namespace

/// The bytes of a stream, inflated if they are gzip. zlib's own gzread would wait for a
/// full buffer, which a person at a terminal never supplies.
class LineReader::Bytes {
 public:
  explicit Bytes(const std::filesystem::path& path) : name_(path.string()), source_(file_) {
    if (file_.open(path, std::ios::in | std::ios::binary) == nullptr) fail_with_errno();
  }
  Bytes(std::streambuf& source, std::string name) : name_(std::move(name)), source_(source) {}
  ~Bytes() {
    if (is_gzip_) inflateEnd(&stream_);
  }
  Bytes(const Bytes&) = delete;
  Bytes& operator=(const Bytes&) = delete;

  bool ready() const { return stream_.avail_in > 0 || source_.in_avail() != 0; }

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

  /// Waits for one byte, and takes the others that are there.
  std::string_view read_some() {
    try {
      if (source_.sgetc() == std::char_traits<char>::eof()) return {};
      const auto count = std::clamp<std::streamsize>(source_.in_avail(), 1, std::ssize(input_));
      return {input_.data(), static_cast<size_t>(source_.sgetn(input_.data(), count))};
    } catch (const std::ios::failure&) {
      fail_with_errno();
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
  std::filebuf file_;
  std::streambuf& source_;
  bool has_started_ = false;
  bool is_gzip_ = false;
  z_stream stream_{};
  std::array<char, 1 << 16> input_{};
  std::array<char, 1 << 16> output_{};
};

LineReader::LineReader(const std::filesystem::path& path)
    : name_(path.string()), bytes_(std::make_unique<Bytes>(path)) {}

LineReader::LineReader(std::istream& stream, std::string name)
    : name_(std::move(name)), bytes_(std::make_unique<Bytes>(*stream.rdbuf(), name_)) {}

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
    if (has_inner_cr(std::string_view(text_).substr(line_start_, kMaxLineBytes))) {
      fail_input("{}", inner_cr_message(name_, line_number_));
    }
    fail_input("{}:{}: the line is longer than {} MiB. Put one sentence on a line, ended by LF",
               name_, line_number_, kMaxLineBytes >> 20);
  }
  line.assign(text_, line_start_, line_end_ - line_start_);
  line_start_ = line_end_ = std::min(line_end_ + 1, text_.size());
  if (line.ends_with('\r')) line.pop_back();
  check_utf8(line, name_, line_number_);
  note_oddities(line);
  return true;
}

void LineReader::note_oddities(const std::string& line) {
  if (!is_blank(line)) {
    oddities_.last_line_with_text = line_number_;
  } else if (oddities_.blank_lines++ == 0) {
    oddities_.first_blank_line = line_number_;
  }
  if (oddities_.first_line_with_cr == 0 && has_inner_cr(line)) {
    oddities_.first_line_with_cr = line_number_;
  }
}

bool has_inner_cr(std::string_view line) {
  const size_t at = line.find('\r');
  return at != std::string_view::npos && !is_blank(line.substr(at));
}

std::string inner_cr_message(std::string_view name, int64_t line) {
  return fmt::format(
      "{}: line {} holds a carriage return (CR), but only LF ends a line, so all of it counts as "
      "one. If the lines end in CR alone, convert them with: tr '\\r' '\\n'",
      name, line);
}

std::vector<std::string> read_lines(LineReader& reader, int64_t most) {
  std::vector<std::string> lines;
  for (std::string line; std::ssize(lines) < most && reader.next(line);) lines.push_back(line);
  return lines;
}

std::vector<std::string> read_lines(const std::filesystem::path& path) {
  LineReader reader(path);
  return read_lines(reader);
}

std::vector<std::vector<std::string>> read_aligned_lines(
    const std::vector<std::filesystem::path>& paths, LineReader& other) {
  std::vector<std::vector<std::string>> files;
  for (const std::filesystem::path& path : paths) {
    LineReader reader(path);
    files.push_back(read_lines(reader));
    check_same_length(other, reader);
  }
  return files;
}

void check_same_length(LineReader& first, LineReader& second) {
  std::string line;
  while (first.next(line)) continue;
  while (second.next(line)) continue;
  if (first.line_number() != second.line_number()) {
    fail_input("{} has {} lines but {} has {}. They must match line for line{}", first.name(),
               first.line_number(), second.name(), second.line_number(),
               first.line_number() > second.line_number() ? cause_of_other_length(first, second)
                                                          : cause_of_other_length(second, first));
  }
}

}  // namespace shflbw
