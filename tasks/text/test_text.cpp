#include <numeric>
#include <ostream>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/tasks/text/test_text.h>

namespace shflbw {
namespace {

TestText parse_test_table(const NumberedLines& file, const ColumnChoice& choice,
                          std::ostream& log) {
  const std::unique_ptr<PairTable> table = PairTable::open(file.name, file.lines, choice);
  log << table->notes();
  TestText text{{file.name}};
  for (size_t i = 0; i < file.lines.size(); ++i) {
    std::vector<std::string> sentences = table->sentences(file.lines[i], file.numbers[i]);
    if (sentences.empty()) continue;
    text.sources.add(std::move(sentences.front()), file.numbers[i]);
    text.references.resize(sentences.size() - 1, {file.name});
    for (size_t column = 1; column < sentences.size(); ++column) {
      text.references[column - 1].add(std::move(sentences[column]), file.numbers[i]);
    }
  }
  return text;
}

void warn_of_half_pairs(const TestText& text, std::ostream& log) {
  const NumberedLines& targets = text.references.front();
  std::vector<int64_t> numbers;
  for (size_t i = 0; i < targets.lines.size(); ++i) {
    if (is_blank(text.sources.lines[i]) != is_blank(targets.lines[i])) {
      numbers.push_back(targets.numbers[i]);
    }
  }
  if (numbers.empty()) return;
  log << fmt::format("warning: {}: only one side has text on {}, which lowers the score\n",
                     targets.name, list_lines(numbers));
}

}  // namespace

TextSplitFiles TextSplitFiles::from_options(const std::filesystem::path& data,
                                            const std::filesystem::path& source,
                                            const std::vector<std::filesystem::path>& references,
                                            const std::vector<std::string>& columns) {
  std::error_code error;
  if (data.empty() == source.empty() || std::filesystem::is_directory(data, error)) {
    fail_input(
        "this is a translation model: give --source FILE and --reference FILE, or one "
        "tab-separated or JSON Lines file of pairs as --source");
  }
  if (!references.empty() && !columns.empty()) {
    fail_input("--columns is for a --source that holds the references too; leave out --reference");
  }
  TextSplitFiles files{source.empty() ? data : source, references, {.is_option = true}};
  for (const std::string& list : columns) {
    std::istringstream items(list);
    for (std::string item; std::getline(items, item, ',');) {
      files.choice.columns.emplace_back(trimmed(item));
    }
  }
  return files;
}

TestText TestText::read(const TextSplitFiles& files, References need, int64_t limit,
                        std::ostream& log) {
  LineReader reader(files.source);
  TestText text{NumberedLines::from(reader.name(), read_lines(reader))};
  if (files.targets.empty() && (need == References::kNeeded || !files.choice.columns.empty() ||
                                looks_like_table(text.sources.lines))) {
    text = parse_test_table(text.sources, files.choice, log);
  }
  for (size_t i = 0; std::vector<std::string> & lines : read_aligned_lines(files.targets, reader)) {
    text.references.push_back(NumberedLines::from(files.targets[i++].string(), std::move(lines)));
  }
  if (text.sources.lines.empty()) {
    fail_input("{} is empty, so there is nothing to translate", reader.name());
  }
  if (limit > 0 && limit < std::ssize(text.sources.lines)) {
    std::vector<size_t> first(limit);
    std::iota(first.begin(), first.end(), 0);
    text = text.select(first);
  }
  warn_of_layout(text.sources, log);
  for (const NumberedLines& reference : text.references) {
    if (reference.lines != text.sources.lines) warn_of_layout(reference, log);
    warn_of_equal_sides(text.sources, reference, log);
  }
  if (!text.references.empty()) warn_of_half_pairs(text, log);
  return text;
}

TestText TestText::select(std::span<const size_t> places) const {
  const auto chosen = [&](const NumberedLines& all) {
    NumberedLines some{all.name};
    for (const size_t place : places) some.add(all.lines[place], all.numbers[place]);
    return some;
  };
  TestText text{chosen(sources)};
  for (const NumberedLines& reference : references) text.references.push_back(chosen(reference));
  return text;
}

std::vector<std::vector<std::string>> TestText::reference_lines() const {
  std::vector<std::vector<std::string>> lines;
  lines.reserve(references.size());
  for (const NumberedLines& reference : references) lines.push_back(reference.lines);
  return lines;
}

}  // namespace shflbw
