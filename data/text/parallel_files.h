#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>

#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/pair_table.h>

namespace shflbw {

/// Line i of `target` translates line i of `source`. Without a `target`, each line of `source`
/// holds a pair, and `choice` says where.
struct ParallelFiles {
  std::filesystem::path source;
  std::filesystem::path target;
  ColumnChoice choice = {};

  bool is_one_file() const { return target.empty(); }
  const std::filesystem::path& target_file() const { return is_one_file() ? source : target; }
  /// For messages.
  std::string names() const;
  /// Reads all, and throws an InputError for a bad line or for files of different lengths.
  int64_t count_pairs() const;
};

struct SentencePair {
  std::string source;
  std::string target;
  /// From 1.
  int64_t line = 0;
};

/// Streams the pairs of regular files.
class PairReader {
 public:
  explicit PairReader(const ParallelFiles& files);

  /// False at the end, where files of different lengths are an InputError.
  bool next(SentencePair& pair);
  /// See PairTable::notes.
  std::string notes() const { return table_ ? table_->notes() : ""; }

 private:
  LineReader source_;
  /// One of these two is there.
  std::optional<LineReader> target_;
  std::unique_ptr<PairTable> table_;
};

}  // namespace shflbw
