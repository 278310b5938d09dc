#pragma once

#include <vector>

#include <shflbw/models/seq2seq.h>

namespace shflbw {

struct BeamOptions {
  /// A finished score is divided by length^alpha (kPower) or ((5 + length) / 6)^alpha (kGnmt).
  enum class LengthNorm : uint8_t { kPower, kGnmt };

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
