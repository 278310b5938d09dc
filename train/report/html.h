#pragma once

// Pieces of a self-contained page. All of them escape the text that they are given.

#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// Text for an element or a quoted attribute.
std::string escape_html(std::string_view text);

/// The first row is the header. `alignment` has an 'l' or an 'r' for each column.
std::string html_table(const std::vector<std::vector<std::string>>& rows,
                       std::string_view alignment);

/// A whole document with the style sheet. `body` is HTML.
std::string html_page(std::string_view title, std::string_view body);

}  // namespace shflbw
