#include <algorithm>
#include <charconv>
#include <set>

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/text/column_names.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/pair_table.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

using Cells = std::vector<std::string>;

std::string quoted_cells(const Cells& cells) {
  constexpr size_t kMostShown = 12;
  Cells shown;
  for (const std::string& cell : std::span(cells).first(std::min(cells.size(), kMostShown))) {
    shown.push_back("'" + excerpt(cell) + "'");
  }
  return fmt::format("{}{}", fmt::join(shown, ", "), cells.size() > kMostShown ? ", …" : "");
}

std::string column_advice(const ColumnChoice& choice, std::string_view first,
                          std::string_view second) {
  return choice.is_option ? fmt::format("--columns {},{}", first, second)
                          : fmt::format("data.columns: [{}, {}]", first, second);
}

/// 0 for a name.
size_t column_number(const std::string& column) {
  size_t number = 0;
  const char* end = column.data() + column.size();
  return std::from_chars(column.data(), end, number).ptr == end ? number : 0;
}

/// The places of the source and the target, if the names leave no doubt.
std::vector<size_t> evident_columns(const Cells& names, const ColumnChoice& choice) {
  const auto find = [&](const std::string& language, const char* role) {
    const auto found = language.empty() ? std::nullopt : find_column(names, language);
    return found ? found : find_column(names, role);
  };
  const auto source = find(choice.source_language, kSourceRole);
  const auto target = find(choice.target_language, kTargetRole);
  if (!source || !target || source == target) return {};
  return {*source, *target};
}

/// `place` is the file and the line of the names.
std::vector<size_t> choose_columns(const Cells& names, const ColumnChoice& choice,
                                   bool takes_numbers, const std::string& place) {
  std::vector<size_t> places;
  for (const std::string& column : choice.columns) {
    const size_t number = takes_numbers ? column_number(column) : 0;
    const auto found =
        number > 0 && number <= names.size() ? number - 1 : find_column(names, column);
    if (!found) {
      fail_input("{}: '{}' does not name one of {}. Correct {}", place, printable_text(column),
                 quoted_cells(names), choice.is_option ? "--columns" : "data.columns");
    }
    if (std::ranges::count(places, *found) > 0) {
      fail_input("{}: '{}' is chosen twice. Give the source, and then another for the target",
                 place, excerpt(names[*found]));
    }
    places.push_back(*found);
  }
  if (places.size() == 1) {
    fail_input("{}: choose both the source and the target, as in {}", place,
               column_advice(choice, "SOURCE", "TARGET"));
  }
  return places.empty() ? evident_columns(names, choice) : places;
}

[[noreturn]] void refuse_unclear_names(const Cells& names, const ColumnChoice& choice,
                                       const std::string& place) {
  const std::string languages = choice.source_language.empty()
                                    ? ""
                                    : fmt::format(", for data.source '{}' and data.target '{}'",
                                                  choice.source_language, choice.target_language);
  fail_input("{}: it is not clear which of {} are the source and the target{}. Name them with {}",
             place, quoted_cells(names), languages, column_advice(choice, "SOURCE", "TARGET"));
}

std::string choice_note(const std::string& name, const Cells& labels,
                        const std::vector<size_t>& places) {
  Cells targets;
  Cells unused;
  for (const size_t place : std::span(places).subspan(1)) targets.push_back(labels[place]);
  for (size_t i = 0; i < labels.size(); ++i) {
    if (std::ranges::count(places, i) == 0) unused.push_back(labels[i]);
  }
  return fmt::format("{}: the source is {} and the target is {}{}{}\n", name, labels[places[0]],
                     fmt::join(targets, " and "),
                     unused.empty() ? "" : "; not used: ", fmt::join(unused, ", "));
}

/// Whether a cell is as spreadsheets and CSV writers quote it: in quotes, with inner ones doubled.
bool is_quoted_cell(std::string_view cell) {
  if (cell.size() < 2 || !cell.starts_with('"') || !cell.ends_with('"')) return false;
  for (size_t at = 1; at + 1 < cell.size(); ++at) {
    if (cell[at] != '"') continue;
    ++at;
    if (at + 1 == cell.size() || cell[at] != '"') return false;
  }
  return true;
}

/// Most corpora hold their quotation marks as they are, and spreadsheets add their own. A file
/// shows which it is by the first mark that only one of the two would write.
class CellQuoting {
 public:
  void observe(const Cells& cells) {
    for (const std::string& cell : cells) {
      if (is_quoted_cell(cell)) {
        has_quoted_ = true;
        has_doubled_ |= cell.find('"', 1) + 1 < cell.size();
      } else {
        has_stray_ |= cell.find('"') != std::string::npos;
        has_bare_ |= cell.find_first_not_of("0123456789.-") != std::string::npos;
      }
    }
  }

  bool is_used() const { return has_quoted_ && !has_stray_ && (has_doubled_ || !has_bare_); }
  bool is_in_doubt() const { return has_quoted_ && !has_stray_ && !is_used(); }

  static std::string removed(const std::string& cell) {
    if (!is_quoted_cell(cell)) return cell;
    std::string text;
    for (size_t at = 1; at + 1 < cell.size(); at += cell[at] == '"' ? 2 : 1) text += cell[at];
    return text;
  }

 private:
  bool has_quoted_ = false;
  bool has_doubled_ = false;
  bool has_stray_ = false;
  bool has_bare_ = false;
};

Cells split_at_tabs(std::string_view line) {
  Cells cells;
  for (size_t begin = 0; begin <= line.size();) {
    const size_t end = std::min(line.find('\t', begin), line.size());
    cells.emplace_back(line.substr(begin, end - begin));
    begin = end + 1;
  }
  return cells;
}

class TabTable final : public PairTable {
 public:
  /// `lines` start at the first that is not blank, whose number is `first`.
  TabTable(std::string name, std::span<const std::string> lines, int64_t first,
           const ColumnChoice& choice)
      : name_(std::move(name)), first_(first) {
    const std::string place = fmt::format("{}:{}", name_, first);
    Cells top = split_at_tabs(lines.front());
    if (top.size() == 1) {
      fail_input(
          "{}: '{}' has no tab and is not a JSON object. A file of pairs has a sentence, a tab and "
          "its translation on each line, or is JSON Lines. For a file in each language, give {}",
          place, excerpt(lines.front()),
          choice.is_option ? "--source and --reference" : "{source: FILE, target: FILE}");
    }
    stored_width_ = top.size();
    for (const std::string& line : lines.subspan(1)) quoting_.observe(split_at_tabs(line));
    top.resize(used_width(lines));
    width_ = top.size();
    Cells names = top;
    std::ranges::transform(top, names.begin(), CellQuoting::removed);
    if (is_header(names, choice)) {
      header_ = lines.front();
    } else {
      quoting_.observe(top);
    }
    choose(names, choice, place);
    write_notes(names, lines, choice);
  }

  Cells sentences(const std::string& line, int64_t number) override {
    // Files that were joined have a header each.
    if (is_blank(line) || line == header_) return {};
    Cells cells = split_at_tabs(line);
    const size_t found = cells.size();
    while (cells.size() > width_ && is_blank(cells.back())) cells.pop_back();
    if (cells.size() != width_) {
      fail_input(
          "{}:{}: has {} column{}, but line {} has {}. A sentence cannot hold a tab or a line "
          "break. Mend the line, or keep only the sound ones with: awk -F'\\t' 'NF == {}'",
          name_, number, found, found == 1 ? "" : "s", first_, stored_width_, stored_width_);
    }
    if (number > kLayoutLines) quoting_.observe(cells);
    Cells chosen;
    for (const size_t place : places_) {
      chosen.push_back(quoting_.is_used() ? CellQuoting::removed(cells[place]) : cells[place]);
    }
    return chosen;
  }

 private:
  /// Spreadsheets leave empty columns at the right.
  size_t used_width(std::span<const std::string> lines) const {
    size_t width = 2;
    for (const std::string& line : lines) {
      const Cells cells = split_at_tabs(line);
      for (size_t i = width; i < std::min(cells.size(), stored_width_); ++i) {
        if (!is_blank(cells[i])) width = i + 1;
      }
    }
    return width;
  }

  static bool is_header(const Cells& names, const ColumnChoice& choice) {
    const auto is_name = [](const std::string& column) { return column_number(column) == 0; };
    if (std::ranges::any_of(choice.columns, is_name)) return true;
    if (!evident_columns(names, choice).empty()) return true;
    // "German" and "Deutsch" are a pair, and no header.
    std::set<std::string> meanings;
    for (const std::string& name : names) {
      const std::string meaning = column_meaning(name);
      if (!meaning.empty()) meanings.insert(meaning == kTextRole ? name : meaning);
    }
    return meanings.size() > 1;
  }

  void choose(const Cells& names, const ColumnChoice& choice, const std::string& place) {
    places_ = choose_columns(names, choice, /*takes_numbers=*/true, place);
    if (!places_.empty()) return;
    const auto is_language = [](const std::string& name) {
      return column_meaning(name).size() == 2;
    };
    if (header_.empty() && width_ > 2) {
      fail_input("{}: has {} columns and no header: {}. Choose the source and the target, as in {}",
                 place, width_, quoted_cells(names), column_advice(choice, "1", "2"));
    }
    if (!header_.empty() && (width_ > 2 || std::ranges::any_of(names, is_language) ||
                             column_meaning(names[0]) == kTargetRole)) {
      refuse_unclear_names(names, choice, place);
    }
    places_ = {0, 1};
  }

  void write_notes(const Cells& names, std::span<const std::string> lines,
                   const ColumnChoice& choice) {
    Cells labels;
    for (const std::string& name : names) {
      labels.push_back(fmt::format("column {}{}", labels.size() + 1,
                                   header_.empty() ? "" : " ('" + excerpt(name) + "')"));
    }
    note(choice_note(name_, labels, places_));
    const auto is_label = [&](size_t place) {
      const std::u32string cell = to_code_points(trimmed(names[place]));
      return !cell.empty() && split_words(names[place]).size() <= 2 &&
             major_category(cell.back()) != 'P';
    };
    if (header_.empty() && lines.size() > 1 && std::ranges::all_of(places_, is_label)) {
      note(fmt::format(
          "warning: {}: line {} is read as a pair. If it is a header, say so with {}\n", name_,
          first_, column_advice(choice, excerpt(names[places_[0]]), excerpt(names[places_[1]]))));
    }
    if (quoting_.is_used()) {
      note(name_ + ": its cells are quoted as by a spreadsheet, and are read without that\n");
    } else if (quoting_.is_in_doubt()) {
      note("warning: " + name_ +
           ": some cells stand in quotation marks, which are kept as part of the sentence. "
           "If a spreadsheet added them, save the file without\n");
    }
  }

  std::string name_;
  int64_t first_;
  /// Empty if there is none.
  std::string header_;
  size_t stored_width_ = 0;
  size_t width_ = 0;
  std::vector<size_t> places_;
  CellQuoting quoting_;
};

class JsonLinesTable final : public PairTable {
 public:
  JsonLinesTable(std::string name, const std::string& line, int64_t number,
                 const ColumnChoice& choice)
      : name_(std::move(name)) {
    Cells names;
    Cells labels;
    for (const auto& [key, value] : members(line, number)) {
      names.push_back(key);
      labels.push_back("'" + excerpt(key) + "'");
    }
    const std::string place = fmt::format("{}:{}", name_, number);
    const std::vector<size_t> places =
        choose_columns(names, choice, /*takes_numbers=*/false, place);
    if (places.empty()) refuse_unclear_names(names, choice, place);
    for (const size_t at : places) keys_.push_back(names[at]);
    note(choice_note(name_, labels, places));
  }

  Cells sentences(const std::string& line, int64_t number) override {
    if (is_blank(line)) return {};
    const Members record = members(line, number);
    Cells chosen;
    for (const std::string& key : keys_) {
      const auto found = record.find(key);
      if (found == record.end() || !(found->second.is_string() || found->second.is_null())) {
        fail_input("{}:{}: '{}' {}. Mend or remove the line", name_, number, excerpt(key),
                   found == record.end() ? "is missing" : "must be a string");
      }
      chosen.push_back(found->second.is_null() ? "" : found->second.get<std::string>());
      std::ranges::replace_if(
          chosen.back(), [](char c) { return c == '\n' || c == '\r' || c == '\0'; }, ' ');
    }
    return chosen;
  }

 private:
  using Members = std::map<std::string, nlohmann::json>;

  /// Those of an inner object are named like "translation.en".
  Members members(const std::string& line, int64_t number) const {
    using Event = nlohmann::json::parse_event_t;
    size_t repeated_keys = 0;
    const auto count_keys = [&](int /*depth*/, Event event, nlohmann::json& value) {
      if (event == Event::key) ++repeated_keys;
      if (event == Event::object_end) repeated_keys -= value.size();
      return true;
    };
    auto record = nlohmann::json::parse(line, count_keys, /*allow_exceptions=*/false);
    if (!record.is_object()) {
      fail_input(
          "{}:{}: '{}' is not one whole JSON object, as each line of JSON Lines is. Mend the line; "
          "jq -c . joins objects that span lines, and jq -c '.[]' takes them out of a list",
          name_, number, excerpt(line));
    }
    if (repeated_keys > 0) fail_input("{}:{}: a key is given twice. Keep one", name_, number);
    Members flat;
    for (auto& [key, value] : record.get_ref<nlohmann::json::object_t&>()) {
      if (!value.is_object()) {
        flat[key] = std::move(value);
        continue;
      }
      for (auto& [inner, text] : value.get_ref<nlohmann::json::object_t&>()) {
        flat[key + "." + inner] = std::move(text);
      }
    }
    return flat;
  }

  std::string name_;
  Cells keys_;
};

/// A sentence may start with a bracket too, but not with a key after it.
bool starts_json(std::string_view line) {
  line = trimmed(line);
  if (line.starts_with('[')) line = trimmed(line.substr(1));
  if (line.empty()) return true;
  if (!line.starts_with('{')) return false;
  line = trimmed(line.substr(1));
  return line.empty() || line.starts_with('"') || line.starts_with('\'');
}

}  // namespace

std::unique_ptr<PairTable> PairTable::open(const std::string& name,
                                           std::span<const std::string> first_lines,
                                           const ColumnChoice& choice) {
  first_lines = first_lines.first(std::min<size_t>(first_lines.size(), kLayoutLines));
  const auto top = std::ranges::find_if_not(first_lines, is_blank);
  if (top == first_lines.end()) fail_input("{} is empty", name);
  const int64_t number = top - first_lines.begin() + 1;
  if (has_inner_cr(*top)) fail_input("{}", inner_cr_message(name, number));
  if (starts_json(*top)) return std::make_unique<JsonLinesTable>(name, *top, number, choice);
  return std::make_unique<TabTable>(name, first_lines.subspan(number - 1), number, choice);
}

bool looks_like_table(std::span<const std::string> lines) {
  int64_t balance = 0;
  for (const std::string& line : lines) {
    if (is_blank(line)) continue;
    balance += starts_json(line) || trimmed(line).find('\t') != std::string::npos ? 1 : -1;
  }
  return balance > 0;
}

}  // namespace shflbw
