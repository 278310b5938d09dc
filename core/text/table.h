#pragma once

#include <string>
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

}  // namespace shflbw
