#include <algorithm>
#include <cmath>
#include <unordered_map>

#include <shflbw/core/check.h>
#include <shflbw/data/metrics/bleu_words.h>
#include <shflbw/data/metrics/text_score.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// Sorted, with repeats, so that a union keeps the larger count and an intersection the smaller.
using Ngrams = std::vector<std::u32string_view>;

/// The n-grams of each order from 1 to `orders`. They point into `symbols`.
std::vector<Ngrams> sorted_ngrams(std::u32string_view symbols, size_t orders) {
  Ngrams longest;
  longest.reserve(symbols.size());
  for (size_t at = 0; at < symbols.size(); ++at) longest.push_back(symbols.substr(at, orders));
  std::ranges::sort(longest);
  std::vector<Ngrams> by_order(orders);
  for (Ngrams& ngrams : by_order) ngrams.reserve(longest.size());
  for (const std::u32string_view ngram : longest) {
    for (size_t i = 0; i < ngram.size(); ++i) by_order[i].push_back(ngram.substr(0, i + 1));
  }
  return by_order;
}

int64_t clipped_matches(const Ngrams& hypothesis, const Ngrams& reference) {
  Ngrams common(hypothesis.size());
  return std::ranges::set_intersection(hypothesis, reference, common.begin()).out - common.begin();
}

std::u32string cased_characters(const std::string& line, const ScoreOptions& options) {
  return options.lowercase ? to_lower_case(to_code_points(line)) : to_code_points(line);
}

void check_references(const Sentences& hypotheses, const std::vector<Sentences>& references) {
  require(!references.empty(), "scoring needs a reference");
  for (const Sentences& reference : references) {
    require(reference.size() == hypotheses.size(), "{} references for {} hypotheses",
            reference.size(), hypotheses.size());
  }
}

std::string score_signature(size_t reference_count, const ScoreOptions& options,
                            std::string_view fields) {
  return fmt::format("nrefs:{}|case:{}|{}|version:shflbw-{}", reference_count,
                     options.lowercase ? "lc" : "mixed", fields, SHFLBW_VERSION);
}

/// Gives each word a number, so that word n-grams are counted like those of characters.
class WordNumbering {
 public:
  explicit WordNumbering(const ScoreOptions& options) : options_(options) {}

  std::u32string operator()(const std::string& line) {
    std::u32string symbols;
    for (const auto& word : bleu_words(cased_characters(line, options_), options_.tokenizer)) {
      symbols += numbers_.try_emplace(word, numbers_.size()).first->second;
    }
    return symbols;
  }

 private:
  ScoreOptions options_;
  std::unordered_map<std::u32string, char32_t> numbers_;
};

void add_bleu_sentence(const std::u32string& hypothesis,
                       const std::vector<std::u32string>& references, BleuScore& bleu) {
  const auto closest_then_shortest = [&](const std::u32string& reference) {
    return std::pair(std::abs(std::ssize(reference) - std::ssize(hypothesis)), reference.size());
  };
  bleu.hypothesis_length += std::ssize(hypothesis);
  bleu.reference_length += std::ssize(std::ranges::min(references, {}, closest_then_shortest));
  std::vector<Ngrams> allowed(BleuScore::kOrders);
  for (const std::u32string& reference : references) {
    const std::vector<Ngrams> ngrams = sorted_ngrams(reference, BleuScore::kOrders);
    for (int i = 0; i < BleuScore::kOrders; ++i) {
      Ngrams merged;
      std::ranges::set_union(allowed[i], ngrams[i], std::back_inserter(merged));
      allowed[i] = std::move(merged);
    }
  }
  const std::vector<Ngrams> ngrams = sorted_ngrams(hypothesis, BleuScore::kOrders);
  for (int i = 0; i < BleuScore::kOrders; ++i) {
    bleu.matches[i] += clipped_matches(ngrams[i], allowed[i]);
    bleu.totals[i] += std::ssize(ngrams[i]);
  }
}

double count_ratio(int64_t numerator, int64_t denominator) {
  return static_cast<double>(numerator) / static_cast<double>(denominator);
}

void finish_bleu(BleuScore& bleu) {
  if (bleu.hypothesis_length < bleu.reference_length) {
    bleu.brevity_penalty =
        bleu.hypothesis_length == 0
            ? 0
            : std::exp(1 - count_ratio(bleu.reference_length, bleu.hypothesis_length));
  }
  if (bleu.matches[0] == 0) return;
  double log_sum = 0;
  // Each order without a match counts as half the match of the one before.
  int64_t smoothing = 1;
  for (int i = 0; i < BleuScore::kOrders; ++i) {
    if (bleu.totals[i] == 0) return;
    if (bleu.matches[i] == 0) smoothing *= 2;
    bleu.precisions[i] =
        100 * (bleu.matches[i] == 0 ? count_ratio(1, smoothing * bleu.totals[i])
                                    : count_ratio(bleu.matches[i], bleu.totals[i]));
    log_sum += std::log(bleu.precisions[i]);
  }
  bleu.score = bleu.brevity_penalty * std::exp(log_sum / BleuScore::kOrders);
}

constexpr int kChrfOrders = 6;

struct ChrfOrderCounts {
  int64_t hypothesis = 0;
  int64_t reference = 0;
  int64_t matches = 0;
};
using ChrfCounts = std::array<ChrfOrderCounts, kChrfOrders>;

std::u32string chrf_characters(const std::string& line, const ScoreOptions& options) {
  std::u32string characters = cased_characters(line, options);
  std::erase_if(characters, is_white_space);
  return characters;
}

/// Orders that the reference is too short for do not count against the hypothesis.
ChrfCounts count_chrf(const std::vector<Ngrams>& hypothesis, const std::u32string& reference) {
  const std::vector<Ngrams> ngrams = sorted_ngrams(reference, kChrfOrders);
  ChrfCounts counts;
  for (int i = 0; i < kChrfOrders && !ngrams[i].empty(); ++i) {
    counts[i] = {std::ssize(hypothesis[i]), std::ssize(ngrams[i]),
                 clipped_matches(hypothesis[i], ngrams[i])};
  }
  return counts;
}

double chrf_of(const ChrfCounts& counts) {
  double precision = 0;
  double recall = 0;
  int orders = 0;
  for (const ChrfOrderCounts& order : counts) {
    if (order.hypothesis == 0 || order.reference == 0) continue;
    precision += count_ratio(order.matches, order.hypothesis);
    recall += count_ratio(order.matches, order.reference);
    ++orders;
  }
  if (precision == 0) return 0;
  precision /= orders;
  recall /= orders;
  constexpr double kBetaSquared = 4;
  return 100 * ((1 + kBetaSquared) * precision * recall / (kBetaSquared * precision + recall));
}

}  // namespace

const std::map<std::string, BleuTokenizer>& bleu_tokenizers() {
  using enum BleuTokenizer;
  static const std::map<std::string, BleuTokenizer> names{
      {"13a", k13a}, {"intl", kIntl}, {"none", kNone}, {"zh", kZh}, {"char", kChar}};
  return names;
}

std::string to_string(BleuTokenizer tokenizer) {
  const auto is_it = [&](const auto& entry) { return entry.second == tokenizer; };
  return std::ranges::find_if(bleu_tokenizers(), is_it)->first;
}

BleuScore corpus_bleu(const Sentences& hypotheses, const std::vector<Sentences>& references,
                      const ScoreOptions& options) {
  check_references(hypotheses, references);
  BleuScore bleu;
  WordNumbering number_words(options);
  std::vector<std::u32string> numbered(references.size());
  for (size_t i = 0; i < hypotheses.size(); ++i) {
    for (size_t r = 0; r < references.size(); ++r) numbered[r] = number_words(references[r][i]);
    add_bleu_sentence(number_words(hypotheses[i]), numbered, bleu);
  }
  finish_bleu(bleu);
  bleu.signature = score_signature(references.size(), options,
                                   "eff:no|tok:" + to_string(options.tokenizer) + "|smooth:exp");
  return bleu;
}

TextScore corpus_chrf(const Sentences& hypotheses, const std::vector<Sentences>& references,
                      const ScoreOptions& options) {
  check_references(hypotheses, references);
  ChrfCounts total;
  std::vector<ChrfCounts> candidates(references.size());
  for (size_t i = 0; i < hypotheses.size(); ++i) {
    const std::u32string characters = chrf_characters(hypotheses[i], options);
    const std::vector<Ngrams> hypothesis = sorted_ngrams(characters, kChrfOrders);
    for (size_t r = 0; r < references.size(); ++r) {
      candidates[r] = count_chrf(hypothesis, chrf_characters(references[r][i], options));
    }
    const ChrfCounts& best = *std::ranges::max_element(candidates, {}, chrf_of);
    for (int order = 0; order < kChrfOrders; ++order) {
      total[order].hypothesis += best[order].hypothesis;
      total[order].reference += best[order].reference;
      total[order].matches += best[order].matches;
    }
  }
  return {chrf_of(total),
          score_signature(references.size(), options, "eff:yes|nc:6|nw:0|space:no")};
}

}  // namespace shflbw
