#pragma once

// Characters that cannot be seen, or that pass for ASCII. Word processors and web pages bring them.

#include <string>
#include <string_view>

namespace shflbw {

/// The first in `text`, as "a no-break space, U+00A0"; empty if there is none. A Greek or Cyrillic
/// letter counts only if it stands next to a Latin one.
std::string first_odd_character(std::string_view text);

/// That as a part of a message, " (with a no-break space, U+00A0)", or nothing.
std::string note_on_odd_character(std::string_view text);

/// Whether one stands where punctuation would: at the start, or invisibly at the end, after a colon
/// or before a '#'.
bool has_odd_punctuation(std::string_view text);

/// Unicode's NFKC, in which an accent has one spelling and a no-break space is a space.
std::string with_plain_characters(const std::string& text);

/// Without the white space and the invisible characters at either end.
std::string_view trim_invisible(std::string_view text);

}  // namespace shflbw
