#pragma once

// Numbers as people write them in configs and on the command line.

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <string_view>

namespace shflbw {

/// The values that a setting takes.
struct Range {
  static constexpr double kInfinity = std::numeric_limits<double>::infinity();

  double low = -kInfinity;
  double high = kInfinity;
  bool includes_low = true;
  bool includes_high = true;

  static constexpr Range at_least(double low) { return {low}; }
  static constexpr Range positive() { return {0, kInfinity, false}; }
  /// From 0 up to but not including 1: a dropout rate, a momentum.
  static constexpr Range below_one() { return {0, 1, true, false}; }

  bool holds(double value) const;
  /// "a whole number from 1 to 8"
  std::string describe(bool whole) const;
};

/// A finite decimal number: "1e-4", "+.5", "10_000".
std::optional<double> parse_number(std::string_view text);
/// The same if it is whole: "1e3" is 1000 and "010" is 10.
std::optional<std::int64_t> parse_integer(std::string_view text);

}  // namespace shflbw
