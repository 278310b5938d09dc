#include <array>

#include <shflbw/core/check.h>
#include <shflbw/core/io/base64.h>

namespace shflbw {
namespace {

constexpr std::string_view kBase64Digits =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
constexpr uint8_t kNotADigit = 0xFF;

constexpr auto kBase64Values = [] {
  std::array<uint8_t, 256> values{};
  values.fill(kNotADigit);
  for (uint8_t value = 0; value < 64; ++value) values.at(kBase64Digits[value]) = value;
  return values;
}();

}  // namespace

std::string to_base64(std::string_view bytes) {
  std::string text;
  uint32_t pending = 0;
  int bits = 0;
  for (const unsigned char byte : bytes) {
    pending = pending << 8 | byte;
    for (bits += 8; bits >= 6; bits -= 6) text += kBase64Digits[pending >> (bits - 6) & 63];
  }
  if (bits > 0) text += kBase64Digits[pending << (6 - bits) & 63];
  text.resize(round_up(std::ssize(text), 4), '=');
  return text;
}

std::string from_base64(std::string_view text, std::string_view what) {
  std::string bytes;
  uint32_t pending = 0;
  int bits = 0;
  for (const unsigned char digit : text.substr(0, text.find_last_not_of('=') + 1)) {
    if (kBase64Values[digit] == kNotADigit) fail_input("{} is damaged: it is not base64", what);
    pending = pending << 6 | kBase64Values[digit];
    for (bits += 6; bits >= 8; bits -= 8) bytes += static_cast<char>(pending >> (bits - 8));
  }
  return bytes;
}

}  // namespace shflbw
