#include <algorithm>
#include <array>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/app/table.h>

namespace shflbw {
namespace {

size_t code_point_count(const std::string& text) {
  return std::ranges::count_if(text, [](unsigned char byte) { return (byte & 0xC0) != 0x80; });
}

}  // namespace

Table::Table(Row header, std::string alignment) : alignment_(std::move(alignment)) {
  if (alignment_.empty()) alignment_ = "l";
  alignment_.resize(header.size(), 'r');
  add(std::move(header));
}

Table Table::from_rows(std::vector<Row> rows) {
  Table table(rows.at(0));
  table.rows_ = std::move(rows);
  return table;
}

std::string Table::str() const {
  std::vector<Row> rows = rows_;
  std::vector<size_t> widths(alignment_.size());
  for (Row& row : rows) {
    row.resize(widths.size());
    for (size_t i = 0; i < row.size(); ++i) {
      row[i] = printable_text(row[i]);
      widths[i] = std::max(widths[i], code_point_count(row[i]));
    }
  }
  std::string text;
  for (const Row& row : rows) {
    std::string line;
    for (size_t i = 0; i < row.size(); ++i) {
      const std::string padding(widths[i] - code_point_count(row[i]), ' ');
      line += (alignment_[i] == 'l' ? row[i] + padding : padding + row[i]) + "  ";
    }
    text += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return text;
}

std::string printable_text(std::string_view text) {
  std::string shown;
  for (const unsigned char byte : text) {
    if (byte < 0x20 || byte == 0x7F) {
      shown += fmt::format("\\x{:02x}", byte);
    } else {
      shown += static_cast<char>(byte);
    }
  }
  return shown;
}

std::string format_bytes(std::int64_t bytes) {
  if (bytes < 1000) return fmt::format("{} B", bytes);
  constexpr std::array kUnits = {"kB", "MB", "GB", "TB"};
  double amount = static_cast<double>(bytes) / 1000;
  size_t unit = 0;
  for (; amount >= 999.95 && unit + 1 < kUnits.size(); ++unit) amount /= 1000;
  return fmt::format("{:.1f} {}", amount, kUnits[unit]);
}

std::string format_count(std::int64_t count) {
  std::string digits = std::to_string(count);
  const int first = count < 0 ? 1 : 0;
  for (auto at = std::ssize(digits) - 3; at > first; at -= 3) digits.insert(at, ",");
  return digits;
}

std::string format_percent(double share) {
  return fmt::format("{:.1f}%", 100 * share);
}

std::string format_duration(double seconds) {
  const std::int64_t whole = std::llround(seconds);
  if (whole < 60) return fmt::format("{}s", whole);
  if (whole < 3600) return fmt::format("{}m{:02}s", whole / 60, whole % 60);
  return fmt::format("{}h{:02}m", whole / 3600, whole / 60 % 60);
}

std::string format_speedup(double speedup) {
  return fmt::format("{:.2f}x{}", speedup, speedup < 0.995 ? " (slower)" : "");
}

}  // namespace shflbw
