#include <algorithm>
#include <numeric>
#include <ostream>

#include <fmt/format.h>

#include <shflbw/core/text/format.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/pair_table.h>
#include <shflbw/data/text/text_warnings.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

std::u32string visible_characters(std::string_view text) {
  std::u32string characters = to_code_points(text);
  std::erase_if(characters, [](char32_t c) { return is_white_space(c) || is_invisible(c); });
  return characters;
}

/// Lines with the same fault. Each of the first few gets a warning, and the rest share one.
class FaultyLines {
 public:
  FaultyLines(const std::string& name, std::string_view fault, std::ostream& log)
      : name_(name), fault_(fault), log_(log) {}

  void add(int64_t number, const std::string& example) {
    constexpr int kMostNamed = 3;
    if (named_++ < kMostNamed) {
      log_ << fmt::format("warning: {}: line {} {}: '{}'\n", name_, number, fault_, example);
    } else {
      others_.push_back(number);
    }
  }

  void finish() const {
    if (others_.empty()) return;
    log_ << fmt::format("warning: {}: likewise {}: each {}\n", name_, list_lines(others_), fault_);
  }

 private:
  const std::string& name_;
  std::string_view fault_;
  std::ostream& log_;
  int64_t named_ = 0;
  std::vector<int64_t> others_;
};

}  // namespace

NumberedLines NumberedLines::from(std::string name, std::vector<std::string> lines, int64_t first) {
  std::vector<int64_t> numbers(lines.size());
  std::iota(numbers.begin(), numbers.end(), first);
  return {std::move(name), std::move(lines), std::move(numbers)};
}

void NumberedLines::add(std::string line, int64_t number) {
  lines.push_back(std::move(line));
  numbers.push_back(number);
}

std::string list_lines(std::span<const int64_t> numbers) {
  constexpr size_t kMostListed = 10;
  const auto listed = numbers.first(std::min(numbers.size(), kMostListed));
  const int64_t rest = std::ssize(numbers) - std::ssize(listed);
  return fmt::format("line{} {}{}", numbers.size() == 1 ? "" : "s", fmt::join(listed, ", "),
                     rest > 0 ? " and " + format_count(rest) + " more" : "");
}

bool warn_of_layout(const NumberedLines& text, std::ostream& log) {
  if (const auto found = std::ranges::find_if(text.lines, has_inner_cr);
      found != text.lines.end()) {
    log << "warning: " << inner_cr_message(text.name, text.numbers[found - text.lines.begin()])
        << '\n';
    return true;
  }
  if (!looks_like_table(text.lines)) return false;
  log << fmt::format(
      "warning: {}: its lines look like tab-separated columns or JSON, but each is read whole, as "
      "one sentence. Take out one language with cut -f or jq -r\n",
      text.name);
  return true;
}

void warn_of_unknown_text(const NumberedLines& text, const Tokenizer& tokenizer, Side side,
                          std::ostream& log) {
  FaultyLines mostly(text.name,
                     side == Side::kSource
                         ? "is mostly text that the tokenizer lacks, so its translation is made up"
                         : "is mostly text that the tokenizer lacks, so the model cannot write it",
                     log);
  FaultyLines partly(text.name, "has text that the tokenizer lacks, which the model cannot read",
                     log);
  for (size_t i = 0; i < text.lines.size(); ++i) {
    const std::string unknown = tokenizer.unknown_text(text.lines[i], side);
    if (unknown.empty()) continue;
    if (2 * visible_characters(unknown).size() > visible_characters(text.lines[i]).size()) {
      mostly.add(text.numbers[i], excerpt(unknown));
    } else if (side == Side::kSource) {
      partly.add(text.numbers[i], excerpt(unknown));
    }
  }
  mostly.finish();
  partly.finish();
}

void warn_of_equal_sides(const NumberedLines& sources, const NumberedLines& targets,
                         std::ostream& log) {
  if (sources.lines.empty() || sources.lines != targets.lines) return;
  log << fmt::format(
      "warning: {} as both the source and the target, so each sentence stands as its own "
      "translation. A file that has both languages in columns or JSON is given once, alone\n",
      sources.name == targets.name
          ? sources.name + " gives the same text"
          : fmt::format("{} and {} give the same text", sources.name, targets.name));
}

void warn_of_folding(const NumberedLines& targets, const Tokenizer& tokenizer, std::ostream& log) {
  std::vector<int64_t> numbers;
  std::string example;
  for (size_t i = 0; i < targets.lines.size(); ++i) {
    const std::string& line = targets.lines[i];
    const std::u32string before = visible_characters(to_composed(line));
    const std::u32string after =
        visible_characters(to_composed(tokenizer.decode(tokenizer.encode(line, Side::kTarget))));
    if (before == after || !tokenizer.unknown_text(line, Side::kTarget).empty()) continue;
    const size_t changed = std::ranges::mismatch(before, after).in1 - before.begin();
    if (numbers.empty()) example = to_utf8(before.substr(changed, 1));
    numbers.push_back(targets.numbers[i]);
  }
  if (numbers.empty()) return;
  log << fmt::format(
      "warning: {}: the tokenizer rewrites characters such as '{}' on {}, so the model will not "
      "learn to write them. Only a newly trained tokenizer can keep them\n",
      targets.name, example, list_lines(numbers));
}

}  // namespace shflbw
