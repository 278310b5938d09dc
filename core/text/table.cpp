#include <algorithm>

#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>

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

}  // namespace shflbw
