#pragma once

#include <filesystem>
#include <iosfwd>
#include <string>
#include <vector>

#include <shflbw/data/text/pair_table.h>
#include <shflbw/data/text/parallel_files.h>
#include <shflbw/data/text/text_warnings.h>

namespace shflbw {

struct TextSplitFiles {
  std::filesystem::path source;
  /// The references. Losses use the first. If there are none, `source` holds them too.
  std::vector<std::filesystem::path> targets;
  ColumnChoice choice = {};

  /// From the options of `eval` or `prune`. Each of `columns` may be several, with commas.
  static TextSplitFiles from_options(const std::filesystem::path& data,
                                     const std::filesystem::path& source,
                                     const std::vector<std::filesystem::path>& references,
                                     const std::vector<std::string>& columns);

  ParallelFiles pair() const { return {source, targets.empty() ? "" : targets.front(), choice}; }
};

/// Sentences to translate and score.
struct TestText {
  enum class References : uint8_t { kNeeded, kOptional };

  /// Keeps the first `limit` sentences unless that is 0. Each file is read once, so it may be a
  /// pipe. `log` hears how a table was read, and of lines that seem not to be sentences.
  static TestText read(const TextSplitFiles& files, References need, int64_t limit,
                       std::ostream& log);

  /// Those at these places.
  TestText select(std::span<const size_t> places) const;
  std::vector<std::vector<std::string>> reference_lines() const;

  NumberedLines sources;
  std::vector<NumberedLines> references = {};
};

}  // namespace shflbw
