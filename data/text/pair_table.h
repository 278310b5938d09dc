#pragma once

// Parallel text in one file: tab-separated columns, or JSON Lines.

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

namespace shflbw {

/// Says which columns or keys of such a file hold the sentences.
struct ColumnChoice {
  /// Names, or numbers from 1: the source, then each target. If there are none, the languages or
  /// names such as "source" and "target" decide, and two nameless columns are taken in order.
  std::vector<std::string> columns;
  /// Empty if they are not known.
  std::string source_language;
  std::string target_language;
  /// Whether errors advise the option --columns, and not the keys of a config.
  bool is_option = false;
};

/// Turns each line of a file into its sentences. Faults are InputErrors with the name and the line.
class PairTable {
 public:
  /// How many lines from the start of a file show its layout.
  static constexpr std::int64_t kLayoutLines = 10'000;

  static std::unique_ptr<PairTable> open(const std::string& name,
                                         std::span<const std::string> first_lines,
                                         const ColumnChoice& choice);
  virtual ~PairTable() = default;

  /// The source and then the targets. Nothing for a header or a blank line.
  virtual std::vector<std::string> sentences(const std::string& line, std::int64_t number) = 0;

  /// Whole lines for the log that say what was chosen, skipped or guessed.
  const std::string& notes() const { return notes_; }

 protected:
  void note(const std::string& line) { notes_ += line; }

 private:
  std::string notes_;
};

/// Whether these are rows of a table or JSON records, and not sentences.
bool looks_like_table(std::span<const std::string> lines);

}  // namespace shflbw
