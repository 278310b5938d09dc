#pragma once

// Names and numbers as messages and reports show them.

#include <cstdint>
#include <string>
#include <string_view>

namespace shflbw {

/// A name from a file, safe for a terminal: control characters are written as \x1b.
std::string printable_text(std::string_view text);

/// "812 B", "1.4 MB", in powers of 1000.
std::string format_bytes(std::int64_t bytes);
/// "25,557,032"
std::string format_count(std::int64_t count);
/// 0.75 as "75.0%".
std::string format_percent(double share);
/// "42s", "3m05s", "2h10m"
std::string format_duration(double seconds);
/// "2.31x", or "0.80x (slower)".
std::string format_speedup(double speedup);

}  // namespace shflbw
