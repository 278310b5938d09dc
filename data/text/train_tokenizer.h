#pragma once

#include <shflbw/data/text/parallel_corpus.h>

namespace shflbw {

struct TokenizerTraining {
  enum class Algorithm : uint8_t { kUnigram, kBpe };

  Algorithm algorithm = Algorithm::kUnigram;
  /// Pieces, with <unk>, <s> and </s>.
  int64_t size = 8000;
  /// A larger corpus is sampled evenly. Training takes up to 25 bytes for each character.
  int64_t max_pairs = 250'000;
  /// Applies SentencePiece's NFKC rules, which turn "10⁶" into "106", and covers only the
  /// characters of the sample.
  bool folds = false;
};

/// Trains one SentencePiece model for both languages that covers every character of the text. The
/// same text and settings give the same bytes. A size that the text does not allow is an InputError
/// that names the possible one.
TokenizerFiles train_tokenizer(const ParallelFiles& files, const TokenizerTraining& settings,
                               const TextCache& cache = {});

}  // namespace shflbw
