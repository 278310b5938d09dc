#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// Aligned columns of plain text.
class Table {
 public:
  using Row = std::vector<std::string>;

  /// `alignment` has an 'l' or an 'r' for each column. Without it, the first column is on the left
  /// and the others are on the right.
  explicit Table(Row header, std::string alignment = "");
  /// The first row is the header.
  static Table from_rows(std::vector<Row> rows);

  /// A short row leaves its last cells empty.
  void add(Row row) { rows_.push_back(std::move(row)); }
  /// One line a row, the header first.
  std::string str() const;

 private:
  std::vector<Row> rows_;
  std::string alignment_;
};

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
