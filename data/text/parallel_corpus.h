#pragma once

#include <functional>
#include <limits>
#include <span>
#include <vector>

#include <shflbw/data/text/parallel_files.h>
#include <shflbw/data/text/text_cache.h>
#include <shflbw/data/text/tokenizer.h>

namespace shflbw {

struct CorpusLimits {
  /// A pair with more tokens on either side is skipped, as is one with an empty side.
  int64_t max_length = 256;
  /// Only the first so many pairs are kept.
  int64_t max_pairs = std::numeric_limits<int64_t>::max();
};

/// Hears how many pairs are tokenised, starting with 0. Under `max_pairs`, each pair that is
/// skipped adds to the total.
using CorpusProgress = std::function<void(int64_t done, int64_t total)>;

/// Tokenised sentence pairs, without start or end tokens, at 4 bytes a token and 16 a pair.
class ParallelCorpus {
 public:
  /// Tokenises on all threads, unless `cache` has the result for this text, tokenizer and limits.
  ParallelCorpus(const ParallelFiles& files, const TokenizerFiles& tokenizer,
                 const CorpusLimits& limits, const TextCache& cache = {},
                 const CorpusProgress& progress = {});

  int64_t size() const { return std::ssize(starts_); }
  std::span<const int32_t> sentence(int64_t pair, Side side) const;

  /// The numbers of the lines whose sentence on `side` is kept and has `token`.
  std::vector<int64_t> lines_with(int32_t token, Side side) const;

  int64_t skipped_empty() const { return skipped_empty_; }
  int64_t skipped_long() const { return skipped_long_; }

 private:
  void index_records();

  /// For each line: the source's length, the target's length, then the tokens of both. A skipped
  /// pair, or a line without one, is a negative reason alone.
  std::vector<int32_t> records_;
  std::vector<int64_t> starts_;
  int64_t skipped_empty_ = 0;
  int64_t skipped_long_ = 0;
};

}  // namespace shflbw
