#include <charconv>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/tasks/config/numbers.h>

namespace shflbw {
namespace {

template <class T>
std::optional<T> parse_decimal(std::string_view text) {
  if (text.starts_with('_') || text.starts_with("+-")) return std::nullopt;
  std::string digits(text.starts_with('+') ? text.substr(1) : text);
  std::erase(digits, '_');
  T value{};
  const char* end = digits.data() + digits.size();
  const auto [stop, error] = std::from_chars(digits.data(), end, value);
  return error == std::errc() && stop == end ? std::optional(value) : std::nullopt;
}

}  // namespace

bool Range::holds(double value) const {
  return (includes_low ? value >= low : value > low) &&
         (includes_high ? value <= high : value < high);
}

std::string Range::describe(bool whole) const {
  std::string text = whole ? "a whole number" : "a number";
  const bool has_low = std::isfinite(low);
  const bool has_high = std::isfinite(high);
  if (has_low && has_high && includes_low && includes_high) {
    return text + fmt::format(" from {} to {}", low, high);
  }
  if (has_low) text += fmt::format(" {} {}", includes_low ? "of at least" : "above", low);
  if (has_low && has_high) text += " and";
  if (has_high) text += fmt::format(" {} {}", includes_high ? "up to" : "below", high);
  return text;
}

std::optional<double> parse_number(std::string_view text) {
  const std::optional<double> value = parse_decimal<double>(text);
  return value && std::isfinite(*value) ? value : std::nullopt;
}

std::optional<std::int64_t> parse_integer(std::string_view text) {
  if (const auto exact = parse_decimal<std::int64_t>(text)) return exact;
  constexpr double kLargestExact = 0x1p53;
  const std::optional<double> value = parse_number(text);
  if (!value || *value != std::floor(*value) || std::abs(*value) > kLargestExact) {
    return std::nullopt;
  }
  return static_cast<std::int64_t>(*value);
}

}  // namespace shflbw
