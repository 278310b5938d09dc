#pragma once

// Warnings about text that can be read, but is probably not what the user meant.

#include <iosfwd>
#include <span>
#include <string>
#include <vector>

#include <shflbw/data/text/tokenizer.h>

namespace shflbw {

/// Sentences that know where they stood.
struct NumberedLines {
  /// Consecutive lines, from line `first`.
  static NumberedLines from(std::string name, std::vector<std::string> lines, int64_t first = 1);

  void add(std::string line, int64_t number);

  std::string name;
  std::vector<std::string> lines = {};
  std::vector<int64_t> numbers = {};
};

/// "line 3", or "lines 3, 4, 9 and 120 more".
std::string list_lines(std::span<const int64_t> numbers);

/// Of lines that should be one sentence each, but end in CR alone or are rows of a table. Returns
/// whether it warned.
bool warn_of_layout(const NumberedLines& text, std::ostream& log);

/// Of lines that have characters which the tokenizer lacks. On the target side, only of lines that
/// are mostly such, since a model cannot be expected to write every rare character.
void warn_of_unknown_text(const NumberedLines& text, const Tokenizer& tokenizer, Side side,
                          std::ostream& log);

/// Of targets that only repeat their sources, as when one file is given as both sides.
void warn_of_equal_sides(const NumberedLines& sources, const NumberedLines& targets,
                         std::ostream& log);

/// Of targets that the tokenizer gives back with other characters.
void warn_of_folding(const NumberedLines& targets, const Tokenizer& tokenizer, std::ostream& log);

}  // namespace shflbw
