#include <algorithm>
#include <cmath>
#include <limits>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/top_tokens.h>
#include <shflbw/models/beam_search.h>
#include <shflbw/models/token_rules.h>

namespace shflbw {
namespace {

constexpr float kImpossible = -std::numeric_limits<float>::infinity();

struct Prefix {
  TokenIds tokens;
  double log_probability = 0;
  /// The attention that each source position has had; empty without a coverage penalty.
  std::vector<float> coverage;
};

struct Candidate {
  double log_probability;
  int32_t parent;
  int32_t token;
};

/// One step's results on the host: the likeliest tokens and then the end token for each row.
struct StepScores {
  int64_t end_column = 0;
  /// For each row, the tokens among those that it may not take.
  std::vector<TokenIds> ruled_out;
  std::vector<int32_t> ids;
  std::vector<float> log_probabilities;
  std::vector<float> attention;
  int64_t source_width = 0;
};

/// The search for one sentence.
class Beam {
 public:
  Beam(const BeamOptions& options, int64_t source_length, Hypothesis& best)
      : options_(&options), best_(&best), live_(1) {
    const double scaled = options.max_length_ratio * static_cast<double>(source_length);
    max_length_ =
        std::max(options.min_length, static_cast<int64_t>(scaled) + options.max_length_extra);
    best.score = kImpossible;
    if (options.coverage_penalty != 0) live_.front().coverage.resize(source_length);
  }

  const std::vector<Prefix>& live() const { return live_; }

  /// Extends the hypotheses, whose rows start at `first_row`. Returns the row that each new one
  /// continues, or nothing when the sentence is done.
  std::vector<int32_t> advance(const StepScores& scores, int32_t first_row) {
    add_coverage(scores, first_row);
    std::vector<Prefix> next;
    std::vector<int32_t> parents;
    int64_t rank = 0;
    for (const Candidate& candidate : ranked_candidates(scores, first_row)) {
      const Prefix& parent = live_[candidate.parent];
      if (candidate.token == options_->end_token) {
        if (rank < options_->beam) finish(parent, candidate.log_probability);
      } else if (std::ssize(next) < options_->beam) {
        next.push_back({parent.tokens, candidate.log_probability, parent.coverage});
        next.back().tokens.push_back(candidate.token);
        parents.push_back(first_row + candidate.parent);
      }
      ++rank;
    }
    if (next.empty() || is_settled(next.front())) return {};
    // A tiny vocabulary may not fill the beam, but every sentence needs the same number of rows.
    next.resize(options_->beam, {next.front().tokens, kImpossible, next.front().coverage});
    parents.resize(options_->beam, parents.front());
    live_ = std::move(next);
    return parents;
  }

 private:
  void add_coverage(const StepScores& scores, int64_t row) {
    if (scores.attention.empty()) return;
    for (Prefix& prefix : live_) {
      const auto attention = scores.attention.begin() + row++ * scores.source_width;
      for (int64_t i = 0; i < std::ssize(prefix.coverage); ++i) prefix.coverage[i] += attention[i];
    }
  }

  std::vector<Candidate> ranked_candidates(const StepScores& scores, int64_t first_row) const {
    const int64_t length = std::ssize(live_.front().tokens);
    const int64_t end_column = scores.end_column;
    const int64_t first_column = length < max_length_ ? 0 : end_column;
    const int64_t last_column = length < options_->min_length ? end_column - 1 : end_column;
    std::vector<Candidate> candidates;
    for (int32_t parent = 0; parent < std::ssize(live_); ++parent) {
      for (int64_t column = first_column; column <= last_column; ++column) {
        const int64_t at = (first_row + parent) * (end_column + 1) + column;
        // At the greatest length a hypothesis must end, whatever the rules say.
        if (length < max_length_ &&
            std::ranges::binary_search(scores.ruled_out[first_row + parent], scores.ids[at])) {
          continue;
        }
        const double total = live_[parent].log_probability + scores.log_probabilities[at];
        if (std::isnan(total)) {
          throw std::runtime_error(
              "the model's output is NaN; if f16 overflowed on a GPU, add --gpu-evaluation bf16");
        }
        if (total > kImpossible) candidates.push_back({total, parent, scores.ids[at]});
      }
    }
    std::ranges::stable_sort(candidates, std::greater<>(), &Candidate::log_probability);
    return candidates;
  }

  double normalized(double log_probability, int64_t tokens) const {
    const auto length = static_cast<double>(tokens);
    const bool gnmt = options_->length_norm == BeamOptions::LengthNorm::kGnmt;
    return log_probability / std::pow(gnmt ? (5 + length) / 6 : length, options_->length_penalty);
  }

  bool is_settled(const Prefix& best_live) const {
    using Stop = BeamOptions::Stop;
    if (std::ssize(finished_) < options_->beam) return false;
    if (options_->stop == Stop::kAtOnce || options_->beam == 1) return true;
    const int64_t length =
        options_->stop == Stop::kWhenBehind ? std::ssize(best_live.tokens) : max_length_ + 1;
    return normalized(best_live.log_probability, length) <= *finished_.begin();
  }

  void finish(const Prefix& prefix, double log_probability) {
    double score = normalized(log_probability, std::ssize(prefix.tokens) + 1);
    for (const float attention : prefix.coverage) {
      if (attention > 0) score += options_->coverage_penalty * std::log(std::min(attention, 1.F));
    }
    if (score > best_->score) *best_ = {prefix.tokens, score};
    finished_.insert(score);
    if (std::ssize(finished_) > options_->beam) finished_.erase(finished_.begin());
  }

  const BeamOptions* options_;
  Hypothesis* best_;
  std::vector<Prefix> live_;
  int64_t max_length_;
  /// The best `beam` scores.
  std::multiset<double> finished_;
};

/// The end token is ruled out too: top_tokens reports it separately.
Tensor token_penalties(const BeamOptions& options, const Tensor& logits, bool first_step) {
  std::vector<float> penalties(logits.dim(-1));
  penalties.at(options.end_token) = kImpossible;
  for (const int32_t token : options.banned_tokens) penalties.at(token) = kImpossible;
  for (const TokenIds& sequence : options.banned_sequences) {
    if (sequence.size() == 1) penalties.at(sequence.front()) = kImpossible;
  }
  if (first_step) {
    for (const int32_t token : options.banned_first_tokens) penalties.at(token) = kImpossible;
  }
  return Tensor::from(penalties).to(logits.device());
}

void renormalize_step(const Tensor& logits, const BeamOptions& options, StepScores& scores) {
  const size_t width = scores.end_column + 1;
  std::vector<float> ends(scores.ruled_out.size());
  for (size_t row = 0; row < ends.size(); ++row) {
    ends[row] = scores.log_probabilities[row * width + scores.end_column];
  }
  const std::vector<double> left = log_probability_left(logits, scores.ruled_out, ends, options);
  for (size_t at = 0; at < scores.log_probabilities.size(); ++at) {
    scores.log_probabilities[at] -= static_cast<float>(left[at / width]);
  }
}

StepScores score_step(const StepDecoder::Output& output, const Tensor& penalties,
                      const std::vector<Beam>& beams, const BeamOptions& options) {
  StepScores scores;
  for (const Beam& beam : beams) {
    for (const Prefix& prefix : beam.live()) {
      scores.ruled_out.push_back(tokens_ruled_out(prefix.tokens, options));
      // Spare candidates take the places of those that are ruled out.
      scores.end_column =
          std::max(scores.end_column, options.beam + std::ssize(scores.ruled_out.back()));
    }
  }
  const TopTokens top = top_tokens(output.logits, penalties, scores.end_column, options.end_token);
  scores.ids = top.ids.to_vector<int32_t>();
  scores.log_probabilities = top.log_probabilities.to_vector();
  if (options.renormalize) renormalize_step(output.logits, options, scores);
  if (options.coverage_penalty != 0 && output.attention.defined()) {
    scores.attention = output.attention.to_vector();
    scores.source_width = output.attention.dim(1);
  }
  return scores;
}

}  // namespace

std::vector<Hypothesis> beam_search(Seq2Seq& model, const std::vector<TokenIds>& sources,
                                    const BeamOptions& options) {
  require(options.beam > 0, "beam_search: the beam must be positive, found {}", options.beam);
  require(!model.is_training(), "beam_search: the model must be in evaluation mode");
  std::vector<Hypothesis> results(sources.size());
  if (sources.empty()) return results;
  std::vector<Beam> beams;
  for (size_t index = 0; index < sources.size(); ++index) {
    require(!sources[index].empty(), "beam_search: source {} is empty", index);
    beams.emplace_back(options, std::ssize(sources[index]), results[index]);
  }

  const NoGrad no_grad;
  const auto decoder = model.start_decoding(TokenBatch::from(sources).to(model.device()));
  TokenIds tokens(sources.size(), options.start_token);
  Tensor penalties;
  for (int64_t step = 0;; ++step) {
    const StepDecoder::Output output = decoder->step(tokens);
    if (step < 2) penalties = token_penalties(options, output.logits, step == 0);
    const StepScores scores = score_step(output, penalties, beams, options);

    const auto rows_each = static_cast<int32_t>(tokens.size() / beams.size());
    std::vector<Beam> unfinished;
    std::vector<int32_t> parents;
    std::vector<int32_t> sentences;
    tokens.clear();
    for (int32_t index = 0; index < std::ssize(beams); ++index) {
      const std::vector<int32_t> rows = beams[index].advance(scores, index * rows_each);
      if (rows.empty()) continue;
      parents.insert(parents.end(), rows.begin(), rows.end());
      sentences.push_back(index);
      for (const Prefix& prefix : beams[index].live()) tokens.push_back(prefix.tokens.back());
      unfinished.push_back(std::move(beams[index]));
    }
    if (unfinished.empty()) return results;
    beams = std::move(unfinished);
    decoder->reorder(parents, sentences);
  }
}

}  // namespace shflbw
