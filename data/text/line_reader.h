#pragma once

#include <cstdint>
#include <filesystem>
#include <iosfwd>
#include <limits>
#include <memory>
#include <string>
#include <vector>

#include <shflbw/data/text/decode.h>

namespace shflbw {

/// Streams the lines of a file or a pipe, gzipped or not, in the encodings of decode_text. Only LF
/// ends a line, and a CR before it is dropped. Faults are InputErrors with the name and the line.
class LineReader {
 public:
  static constexpr std::int64_t kMaxLineBytes = std::int64_t{4} << 20;

  explicit LineReader(const std::filesystem::path& path);
  /// std::cin is slow unless it is cut loose with std::ios::sync_with_stdio(false).
  LineReader(std::istream& stream, std::string name);
  ~LineReader();
  LineReader(const LineReader&) = delete;
  LineReader& operator=(const LineReader&) = delete;

  /// False at the end.
  bool next(std::string& line);
  /// Whether next() would return without waiting for the other end of a pipe or a terminal.
  bool ready();

  const std::string& name() const { return name_; }
  /// Of the last line returned, from 1.
  std::int64_t line_number() const { return line_number_; }

  /// What the lines so far show of why two files might differ in length. A number is 0 for none.
  struct Oddities {
    std::int64_t blank_lines = 0;
    std::int64_t first_blank_line = 0;
    std::int64_t last_line_with_text = 0;
    std::int64_t first_line_with_cr = 0;
  };
  const Oddities& oddities() const { return oddities_; }

 private:
  class Bytes;

  bool holds_line();
  void fill();
  void note_oddities(const std::string& line);

  std::string name_;
  std::unique_ptr<Bytes> bytes_;
  Transcoder transcoder_;
  std::string text_;
  /// Where in text_ the next line starts, and how far it is known to go.
  std::size_t line_start_ = 0;
  std::size_t line_end_ = 0;
  std::int64_t line_number_ = 0;
  bool at_end_ = false;
  Oddities oddities_;
};

std::vector<std::string> read_lines(const std::filesystem::path& path);
std::vector<std::string> read_lines(LineReader& reader,
                                    std::int64_t most = std::numeric_limits<std::int64_t>::max());

/// Whether a CR stands between two parts of a line, as it does in a file whose lines end in CR.
bool has_inner_cr(std::string_view line);
/// The cause and the fix, for such a line.
std::string inner_cr_message(std::string_view name, std::int64_t line);

/// The lines of files that must match `other` line for line.
std::vector<std::vector<std::string>> read_aligned_lines(
    const std::vector<std::filesystem::path>& paths, LineReader& other);

/// Reads both to their ends, and throws an InputError with both names and counts if those differ,
/// and with the cause if blank lines or CRs explain it.
void check_same_length(LineReader& first, LineReader& second);

}  // namespace shflbw
