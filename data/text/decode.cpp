#include <algorithm>
#include <array>

#include <utf8proc.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/decode.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// The UTF-8 form of U+D800, which no valid text holds.
constexpr std::string_view kLoneSurrogate = "\xED\xA0\x80";

bool is_high_surrogate(int32_t unit) {
  return unit >= 0xD800 && unit < 0xDC00;
}

bool is_low_surrogate(int32_t unit) {
  return unit >= 0xDC00 && unit < 0xE000;
}

std::string encoding_fault(std::string_view rest) {
  if (rest.front() == '\0') {
    return "holds a NUL byte, so it is binary, UTF-32, or UTF-16 without a byte-order mark. "
           "Save it as UTF-8";
  }
  if (rest.starts_with(kLoneSurrogate)) {
    return "holds half a UTF-16 character, so it is damaged or cut short";
  }
  return fmt::format(
      "byte 0x{:02X} is not valid UTF-8; the text may be Latin-1 or Windows-1252. Convert it "
      "with: iconv -f WINDOWS-1252 -t UTF-8",
      static_cast<uint8_t>(rest.front()));
}

}  // namespace

void check_utf8(std::string_view text, std::string_view name, int64_t first_line) {
  const auto* bytes = reinterpret_cast<const utf8proc_uint8_t*>(text.data());
  for (int64_t at = 0; at < std::ssize(text);) {
    int32_t code_point = bytes[at];
    const int64_t length =
        code_point < 0x80 ? 1 : utf8proc_iterate(bytes + at, std::ssize(text) - at, &code_point);
    if (length < 0 || code_point == 0) {
      fail_input("{}:{}: {}", name, first_line + std::ranges::count(text.substr(0, at), '\n'),
                 encoding_fault(text.substr(at)));
    }
    at += length;
  }
}

std::string decode_text(std::string_view bytes, std::string_view name) {
  std::string text;
  Transcoder transcoder;
  transcoder.feed(bytes, text);
  transcoder.finish(text);
  check_utf8(text, name);
  return text;
}

void Transcoder::feed(std::string_view bytes, std::string& text) {
  pending_ += bytes;
  if (encoding_ == Encoding::kUndecided) read_mark();
  if (encoding_ == Encoding::kUtf8) {
    text += pending_;
    pending_.clear();
  } else if (encoding_ != Encoding::kUndecided) {
    convert_utf16(text);
  }
}

void Transcoder::finish(std::string& text) {
  if (pending_.empty()) return;
  text += encoding_ == Encoding::kUndecided ? pending_ : kLoneSurrogate;
  pending_.clear();
}

void Transcoder::read_mark() {
  constexpr std::array<std::pair<std::string_view, Encoding>, 3> kMarks{
      {{"\xEF\xBB\xBF", Encoding::kUtf8},
       {"\xFF\xFE", Encoding::kUtf16Little},
       {"\xFE\xFF", Encoding::kUtf16Big}}};
  for (const auto& [mark, encoding] : kMarks) {
    if (pending_.starts_with(mark)) {
      pending_.erase(0, mark.size());
      encoding_ = encoding;
      return;
    }
    if (mark.starts_with(pending_)) return;
  }
  encoding_ = Encoding::kUtf8;
}

void Transcoder::convert_utf16(std::string& text) {
  const size_t high_byte = encoding_ == Encoding::kUtf16Big ? 0 : 1;
  const auto unit_at = [&](size_t at) {
    return static_cast<uint8_t>(pending_[at + high_byte]) << 8 |
           static_cast<uint8_t>(pending_[at + 1 - high_byte]);
  };
  size_t at = 0;
  for (; at + 2 <= pending_.size(); at += 2) {
    const int32_t unit = unit_at(at);
    if (is_high_surrogate(unit) && at + 4 > pending_.size()) break;
    if (is_high_surrogate(unit) && is_low_surrogate(unit_at(at + 2))) {
      at += 2;
      append_utf8(0x10000 + ((unit - 0xD800) << 10) + (unit_at(at) - 0xDC00), text);
    } else if (is_high_surrogate(unit) || is_low_surrogate(unit)) {
      text += kLoneSurrogate;
    } else {
      append_utf8(unit, text);
    }
  }
  pending_.erase(0, at);
}

}  // namespace shflbw
