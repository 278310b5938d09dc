#pragma once

// Corpus BLEU and chrF, equal to those of sacreBLEU 2 at its defaults.

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace shflbw {

using Sentences = std::vector<std::string>;

enum class BleuTokenizer : std::uint8_t { k13a, kIntl, kNone, kZh, kChar };

/// "13a", "intl", "none", "zh" and "char".
const std::map<std::string, BleuTokenizer>& bleu_tokenizers();
std::string to_string(BleuTokenizer tokenizer);

struct ScoreOptions {
  /// chrF has no use for it.
  BleuTokenizer tokenizer = BleuTokenizer::k13a;
  bool lowercase = false;
};

struct TextScore {
  /// From 0 to 100.
  double score = 0;
  /// sacreBLEU's fields, with shflbw's name and version.
  std::string signature;
};

struct BleuScore : TextScore {
  static constexpr int kOrders = 4;

  /// Clipped matches and totals of the hypotheses' 1- to 4-grams.
  std::array<std::int64_t, kOrders> matches{};
  std::array<std::int64_t, kOrders> totals{};
  /// In percent, smoothed.
  std::array<double, kOrders> precisions{};
  std::int64_t hypothesis_length = 0;
  std::int64_t reference_length = 0;
  double brevity_penalty = 1;
};

/// references[r][i] is the r-th reference for hypotheses[i].
BleuScore corpus_bleu(const Sentences& hypotheses, const std::vector<Sentences>& references,
                      const ScoreOptions& options = {});

/// chrF2: character 1- to 6-grams without white space, recall weighted twice.
TextScore corpus_chrf(const Sentences& hypotheses, const std::vector<Sentences>& references,
                      const ScoreOptions& options = {});

}  // namespace shflbw
