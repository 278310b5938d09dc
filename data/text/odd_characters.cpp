#include <algorithm>
#include <array>
#include <cstdlib>
#include <memory>

#include <fmt/core.h>
#include <utf8proc.h>

#include <shflbw/data/text/odd_characters.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

struct OddRange {
  char32_t first;
  char32_t last;
  std::string_view name;
  bool is_invisible = false;
};

// The first range that holds a character names it.
constexpr auto kOddRanges = std::to_array<OddRange>({
    {0x00, 0x08, "a control character", true},
    {0x0B, 0x0C, "a control character", true},
    {0x0E, 0x1F, "a control character", true},
    {0x7F, 0x9F, "a control character", true},
    {0xA0, 0xA0, "a no-break space", true},
    {0xAD, 0xAD, "a soft hyphen", true},
    {0x2000, 0x200A, "a typographic space", true},
    {0x200B, 0x200B, "a zero-width space", true},
    {0x200C, 0x200F, "an invisible mark", true},
    {0x2010, 0x2015, "a typographic dash"},
    {0x2018, 0x201F, "a curly quote"},
    {0x2028, 0x2029, "a Unicode line separator", true},
    {0x202A, 0x202E, "an invisible mark", true},
    {0x202F, 0x202F, "a narrow no-break space", true},
    {0x205F, 0x205F, "a typographic space", true},
    {0x2060, 0x2069, "an invisible mark", true},
    {0x2212, 0x2212, "a typographic minus sign"},
    {0x3000, 0x3000, "a full-width space", true},
    {0xFEFF, 0xFEFF, "a byte-order mark", true},
    {0xFF1A, 0xFF1A, "a full-width colon"},
    {0xFF0C, 0xFF0C, "a full-width comma"},
    {0xFF01, 0xFF5E, "a full-width character"},
});

const OddRange* odd_range_of(char32_t character) {
  const auto found = std::ranges::find_if(kOddRanges, [&](const OddRange& range) {
    return range.first <= character && character <= range.last;
  });
  return found == kOddRanges.end() ? nullptr : &*found;
}

bool is_ascii_letter(char32_t character) {
  return character < 0x80 && major_category(character) == 'L';
}

}  // namespace

std::string first_odd_character(std::string_view text) {
  const std::u32string characters = U" " + to_code_points(text) + U" ";
  for (size_t i = 1; i + 1 < characters.size(); ++i) {
    const char32_t character = characters[i];
    const OddRange* range = odd_range_of(character);
    std::string_view name = range != nullptr ? range->name : "";
    if (character >= 0x370 && character < 0x500 &&
        (is_ascii_letter(characters[i - 1]) || is_ascii_letter(characters[i + 1]))) {
      name = character < 0x400 ? "a Greek letter" : "a Cyrillic letter";
    }
    if (!name.empty()) return fmt::format("{}, U+{:04X}", name, static_cast<uint32_t>(character));
  }
  return "";
}

std::string note_on_odd_character(std::string_view text) {
  const std::string odd = first_odd_character(text);
  return odd.empty() ? "" : " (with " + odd + ")";
}

bool has_odd_punctuation(std::string_view text) {
  const std::u32string characters = to_code_points(text);
  for (size_t i = 0; i < characters.size(); ++i) {
    const OddRange* range = odd_range_of(characters[i]);
    if (range == nullptr) continue;
    if (i == 0) return true;
    const bool ends_word = i + 1 == characters.size() || characters[i + 1] == '#';
    if (range->is_invisible && (ends_word || characters[i - 1] == ':')) return true;
  }
  return false;
}

std::string with_plain_characters(const std::string& text) {
  const std::unique_ptr<utf8proc_uint8_t, void (*)(void*)> plain(
      utf8proc_NFKC(reinterpret_cast<const utf8proc_uint8_t*>(text.c_str())), std::free);
  return plain ? std::string(reinterpret_cast<const char*>(plain.get())) : text;
}

std::string_view trim_invisible(std::string_view text) {
  const auto* bytes = reinterpret_cast<const utf8proc_uint8_t*>(text.data());
  int64_t start = -1;
  int64_t end = 0;
  for (int64_t at = 0; at < std::ssize(text);) {
    int32_t character = 0;
    const int64_t length = utf8proc_iterate(bytes + at, std::ssize(text) - at, &character);
    const OddRange* range = odd_range_of(character);
    const bool shows =
        length < 0 || !(is_white_space(character) || (range != nullptr && range->is_invisible));
    if (shows && start < 0) start = at;
    at += std::max<int64_t>(length, 1);
    if (shows) end = at;
  }
  return start < 0 ? std::string_view() : text.substr(start, end - start);
}

}  // namespace shflbw
