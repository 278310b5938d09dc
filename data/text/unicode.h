#pragma once

// Python's notions of white space and lower case, which sacreBLEU's scores depend on.

#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// Invalid bytes become U+FFFD.
std::u32string to_code_points(std::string_view text);

/// As str.isspace: the no-break space counts.
bool is_white_space(char32_t character);
bool is_blank(std::string_view text);

/// As str.split.
std::vector<std::string_view> split_words(std::string_view text);

/// As str.lower.
std::u32string to_lower_case(std::u32string_view text);

/// The first letter of the general category: 'L', 'M', 'N', 'P', 'S', 'Z' or 'C'.
char major_category(char32_t character);

}  // namespace shflbw
