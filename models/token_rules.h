#pragma once

// The rules of beam search that depend on what a hypothesis has written so far.

#include <vector>

#include <shflbw/models/beam_search.h>

namespace shflbw {

/// The tokens that would repeat an n-gram or complete a banned sequence of several, ascending.
TokenIds tokens_ruled_out(const TokenIds& written, const BeamOptions& options);

/// For each row of `logits`, the log of the probability that is left once its tokens in `ruled_out`
/// and the banned sequences of one token are taken away. `end_log_probabilities` has that of the
/// end token for each row, which spares a second sum over the vocabulary.
std::vector<double> log_probability_left(const Tensor& logits,
                                         const std::vector<TokenIds>& ruled_out,
                                         const std::vector<float>& end_log_probabilities,
                                         const BeamOptions& options);

}  // namespace shflbw
