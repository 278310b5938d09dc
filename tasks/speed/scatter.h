#pragma once

// Whether repeated timings agree well enough to be trusted.

#include <string_view>
#include <vector>

namespace shflbw {

/// Other work only ever adds time, so the fastest samples show what the machine can do. They are
/// scattered if the slowest quarter takes over 1.5 times as long as the fastest tenth.
bool are_scattered(std::vector<double> seconds);

/// Follows a name for what was timed.
inline constexpr std::string_view kScatterAdvice =
    "are too scattered to trust, so the machine was probably busy; time again when it is idle, or "
    "with fewer --threads";

}  // namespace shflbw
