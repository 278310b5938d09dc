#include <ostream>

#include <fmt/core.h>

#include <shflbw/data/metrics/unspaced_text.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

struct LetterCounts {
  int64_t all = 0;
  int64_t han = 0;
  int64_t kana = 0;
  /// Thai, Lao, Tibetan, Burmese and Khmer.
  int64_t south_asian = 0;

  int64_t unspaced() const { return han + kana + south_asian; }
};

LetterCounts count_letters(std::string_view word) {
  LetterCounts counts;
  for (const char32_t c : to_code_points(word)) {
    if (major_category(c) != 'L' && major_category(c) != 'M') continue;
    const auto within = [c](char32_t first, char32_t last) { return c >= first && c <= last; };
    ++counts.all;
    if (within(0x3400, 0x9FFF) || within(0xF900, 0xFAFF) || within(0x20000, 0x323AF)) ++counts.han;
    if (within(0x3040, 0x30FF) || within(0xFF66, 0xFF9F)) ++counts.kana;
    if (within(0x0E00, 0x109F) || within(0x1780, 0x17FF)) ++counts.south_asian;
  }
  return counts;
}

/// Counts the letters of those scripts only in runs too long to be a word, so that text which a
/// segmenter has already split passes.
LetterCounts count_unsplit_letters(const Sentences& lines) {
  constexpr int64_t kLongestEastAsianWord = 5;
  constexpr int64_t kLongestSouthAsianWord = 14;
  LetterCounts total;
  for (const std::string& line : lines) {
    const std::vector<std::string_view> words = split_words(line);
    for (const std::string_view word : words) {
      const LetterCounts own = count_letters(word);
      total.all += own.all;
      if (words.size() == 1 || own.han + own.kana > kLongestEastAsianWord ||
          own.south_asian > kLongestSouthAsianWord) {
        total.han += own.han;
        total.kana += own.kana;
        total.south_asian += own.south_asian;
      }
    }
  }
  return total;
}

}  // namespace

void warn_of_unspaced_text(const Sentences& references, std::string_view name,
                           BleuTokenizer tokenizer, std::string_view setting, std::ostream& log) {
  if (tokenizer == BleuTokenizer::kChar) return;
  const LetterCounts letters = count_unsplit_letters(references);
  const int64_t not_han = letters.unspaced() - letters.han;
  const int64_t unsplit = tokenizer == BleuTokenizer::kZh ? not_han : letters.unspaced();
  // A quoted name or phrase does not make a text Chinese.
  constexpr int64_t kOneLetterIn = 5;
  if (unsplit * kOneLetterIn <= letters.all) return;
  log << fmt::format(
      "warning: {} is written without spaces between its words, which the BLEU tokenizer '{}' does "
      "not split, so the score means little. Use {}{}\n",
      name, to_string(tokenizer), setting, not_han * kOneLetterIn < letters.han ? "zh" : "char");
}

}  // namespace shflbw
