#pragma once

// Characters and words. White space and lower case are Python's, as sacreBLEU's scores need.

#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// Invalid bytes become U+FFFD.
std::u32string to_code_points(std::string_view text);
std::string to_utf8(std::u32string_view text);
void append_utf8(char32_t character, std::string& text);
/// NFC: an accent becomes one character with its letter.
std::string to_composed(std::string_view text);
/// The start of `text`, safe and short enough for a message.
std::string excerpt(std::string_view text);

/// As str.isspace: the no-break space counts.
bool is_white_space(char32_t character);
bool is_blank(std::string_view text);
/// Control and format characters, such as a soft hyphen or a byte-order mark.
bool is_invisible(char32_t character);
bool is_small_letter(char32_t character);

/// As str.strip.
std::string_view trimmed(std::string_view text);

/// As str.split.
std::vector<std::string_view> split_words(std::string_view text);
/// Whether `word` is one of the words of `list`, which single spaces divide.
bool is_listed(std::string_view word, std::string_view list);

/// As str.lower.
std::u32string to_lower_case(std::u32string_view text);

/// The first letter of the general category: 'L', 'M', 'N', 'P', 'S', 'Z' or 'C'.
char major_category(char32_t character);

}  // namespace shflbw
