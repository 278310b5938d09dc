#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace shflbw {

/// The UTF-8 text of a whole file that is UTF-8, or UTF-16 with a byte-order mark. The mark is
/// dropped and line ends stay as they are. Anything else, such as Latin-1, is an InputError with
/// `name`, the line and the cause.
std::string decode_text(std::string_view bytes, std::string_view name);

/// Throws that error unless `text`, which starts at line `first_line`, is UTF-8 without NUL.
void check_utf8(std::string_view text, std::string_view name, std::int64_t first_line = 1);

/// The conversion of decode_text for bytes that arrive in pieces. Damaged UTF-16 comes out as
/// invalid UTF-8, for check_utf8 to report with its line.
class Transcoder {
 public:
  /// Appends to `text` as much as `bytes` completes.
  void feed(std::string_view bytes, std::string& text);
  void finish(std::string& text);

 private:
  enum class Encoding : std::uint8_t { kUndecided, kUtf8, kUtf16Little, kUtf16Big };

  void read_mark();
  void convert_utf16(std::string& text);

  Encoding encoding_ = Encoding::kUndecided;
  std::string pending_;
};

}  // namespace shflbw
