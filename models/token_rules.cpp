#include <algorithm>
#include <cmath>
#include <set>
#include <span>

#include <shflbw/core/ops/indexing.h>
#include <shflbw/models/token_rules.h>

namespace shflbw {

TokenIds tokens_ruled_out(const TokenIds& written, const BeamOptions& options) {
  if (options.no_repeat_ngram == 0 && options.banned_sequences.empty()) return {};
  TokenIds history{options.start_token};
  std::ranges::copy(written, std::back_inserter(history));
  std::set<int32_t> tokens;
  const auto rule_out = [&](std::span<const int32_t> sequence) {
    const size_t lead = sequence.size() - 1;
    if (lead <= history.size() &&
        std::ranges::equal(sequence.first(lead), std::span(history).last(lead))) {
      tokens.insert(sequence.back());
    }
  };
  for (const TokenIds& sequence : options.banned_sequences) {
    if (sequence.size() > 1) rule_out(sequence);
  }
  const int64_t order = options.no_repeat_ngram;
  for (int64_t at = 0; order > 0 && at + order <= std::ssize(written); ++at) {
    rule_out(std::span(written).subspan(at, order));
  }
  return {tokens.begin(), tokens.end()};
}

std::vector<double> log_probability_left(const Tensor& logits,
                                         const std::vector<TokenIds>& ruled_out,
                                         const std::vector<float>& end_log_probabilities,
                                         const BeamOptions& options) {
  std::set<int32_t> always;
  for (const TokenIds& sequence : options.banned_sequences) {
    if (sequence.size() == 1 && sequence.front() != options.end_token) {
      always.insert(sequence.front());
    }
  }
  // For each row, the end token's logit and then those of the banned tokens.
  std::vector<int32_t> places;
  std::vector<size_t> row_ends;
  for (int32_t start = 0; const TokenIds& own : ruled_out) {
    TokenIds tokens{options.end_token};
    std::ranges::set_union(always, own, std::back_inserter(tokens));
    for (const int32_t token : tokens) places.push_back(start + token);
    row_ends.push_back(places.size());
    start += static_cast<int32_t>(logits.dim(-1));
  }
  const std::vector<float> values =
      take_rows(logits.reshape({logits.size(), 1}), Tensor::from(places).to(logits.device()))
          .to_vector();

  // Below this, the sum is only the rounding of f32.
  constexpr double kLeastLeft = 1e-7;
  std::vector<double> logs(ruled_out.size());
  for (size_t row = 0, at = 0; row < logs.size(); ++row) {
    const double log_total = static_cast<double>(values[at]) - end_log_probabilities[row];
    double left = 1;
    while (++at < row_ends[row]) left -= std::exp(values[at] - log_total);
    logs[row] = std::log(std::max(left, kLeastLeft));
  }
  return logs;
}

}  // namespace shflbw
