#pragma once

#include <vector>

#include <shflbw/models/seq2seq.h>

namespace shflbw {

struct BeamOptions {
  /// A finished score is divided by length^alpha (kPower) or ((5 + length) / 6)^alpha (kGnmt).
  enum class LengthNorm : uint8_t { kPower, kGnmt };
  /// When a beam of 2 or more is done with a sentence. All wait for `beam` finished hypotheses.
  /// kAtOnce then stops. The others go on while the best live one would beat the worst of those, if
  /// it ended at its present length (kWhenBehind) or at the greatest (kWhenHopeless).
  enum class Stop : uint8_t { kAtOnce, kWhenBehind, kWhenHopeless };

  /// 1 is greedy search.
  int64_t beam = 4;
  int32_t start_token = 0;
  int32_t end_token = 0;
  /// Never generated: padding, the start token if it is not also the end token.
  TokenIds banned_tokens;
  /// Not generated first, such as pieces that print as nothing.
  TokenIds banned_first_tokens;
  LengthNorm length_norm = LengthNorm::kPower;
  double length_penalty = 1;
  /// Weight of the sum over source positions of log(min(total attention, 1)). GNMT only.
  double coverage_penalty = 0;
  /// An output has at least min_length tokens and at most max_length_ratio * source tokens +
  /// max_length_extra, without the end token.
  int64_t min_length = 1;
  double max_length_ratio = 2;
  int64_t max_length_extra = 10;
  Stop stop = Stop::kAtOnce;
  /// No run of this many tokens is written twice; 0 allows all.
  int64_t no_repeat_ngram = 0;
  /// Runs of tokens that are never written. The start token may lead one.
  std::vector<TokenIds> banned_sequences = {};
  /// Shares the probability of what those two rules forbid among the other tokens.
  bool renormalize = false;
};

struct Hypothesis {
  /// Without the start and end tokens.
  TokenIds tokens;
  double score = 0;
};

/// The best translation of each source, which does not depend on the others in the batch. The
/// model must be in evaluation mode, and no source may be empty.
std::vector<Hypothesis> beam_search(Seq2Seq& model, const std::vector<TokenIds>& sources,
                                    const BeamOptions& options);

}  // namespace shflbw
