#include <algorithm>
#include <array>

#include <shflbw/data/metrics/bleu_words.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

using CharacterClass = bool (*)(char32_t);

void replace_everywhere(std::u32string& line, std::u32string_view from, std::u32string_view to) {
  for (size_t at = 0; (at = line.find(from, at)) != std::u32string::npos; at += to.size()) {
    line.replace(at, from.size(), to);
  }
}

void set_apart(std::u32string& line, CharacterClass mark) {
  std::u32string spaced;
  for (const char32_t c : line) {
    if (mark(c)) {
      spaced += {U' ', c, U' '};
    } else {
      spaced += c;
    }
  }
  line = std::move(spaced);
}

enum class MarkPlace : uint8_t { kFirst, kSecond };

/// Sets apart one of each two neighbours that match. The rules were defined by regular expressions,
/// so matches do not overlap: a character that ended one cannot begin the next.
void set_apart_in_pairs(std::u32string& line, CharacterClass first, CharacterClass second,
                        MarkPlace place) {
  std::u32string spaced;
  for (size_t at = 0; at < line.size(); ++at) {
    if (at + 1 < line.size() && first(line[at]) && second(line[at + 1])) {
      if (place == MarkPlace::kFirst) spaced += U' ';
      spaced += {line[at], U' ', line[at + 1]};
      if (place == MarkPlace::kSecond) spaced += U' ';
      ++at;
    } else {
      spaced += line[at];
    }
  }
  line = std::move(spaced);
}

/// Sets a mark apart unless it has no neighbours but digits.
void set_apart_outside_numbers(std::u32string& line, CharacterClass mark,
                               CharacterClass not_digit) {
  set_apart_in_pairs(line, not_digit, mark, MarkPlace::kSecond);
  set_apart_in_pairs(line, mark, not_digit, MarkPlace::kFirst);
}

bool is_ascii_digit(char32_t c) {
  return c >= U'0' && c <= U'9';
}

void set_apart_ascii_marks(std::u32string& line) {
  set_apart(line, [](char32_t c) {
    return std::u32string_view(U"!\"#$%&()*+/:;<=>?@[\\]^_`{|}~").find(c) != std::u32string::npos;
  });
  set_apart_outside_numbers(
      line, [](char32_t c) { return c == U'.' || c == U','; },
      [](char32_t c) { return !is_ascii_digit(c); });
  set_apart_in_pairs(
      line, is_ascii_digit, [](char32_t c) { return c == U'-'; }, MarkPlace::kSecond);
}

void apply_13a_rules(std::u32string& line) {
  for (const auto& [from, to] :
       {std::pair<std::u32string_view, std::u32string_view>{U"<skipped>", U""},
        {U"-\n", U""},
        {U"&quot;", U"\""},
        {U"&amp;", U"&"},
        {U"&lt;", U"<"},
        {U"&gt;", U">"}}) {
    replace_everywhere(line, from, to);
  }
  line = U' ' + line + U' ';
  set_apart_ascii_marks(line);
}

/// What sacreBLEU's `zh` sets apart in effect. That includes the punctuation and symbols from
/// U+2001 on, and neither kana nor the ideographs past U+FFFF.
bool is_zh_word(char32_t c) {
  constexpr auto kRanges = std::to_array<std::pair<char32_t, char32_t>>({{0x2001, 0x2A6D},
                                                                         {0x2E80, 0x2FDF},
                                                                         {0x2FF0, 0x303F},
                                                                         {0x3100, 0x312F},
                                                                         {0x31A0, 0x31EF},
                                                                         {0x3200, 0x4DB5},
                                                                         {0x4E00, 0x9FBB},
                                                                         {0xF900, 0xFA2D},
                                                                         {0xFA30, 0xFA6A},
                                                                         {0xFA70, 0xFAD9},
                                                                         {0xFE10, 0xFE1F},
                                                                         {0xFE30, 0xFE4F},
                                                                         {0xFF00, 0xFFEF}});
  return std::ranges::any_of(
      kRanges, [c](const auto& range) { return c >= range.first && c <= range.second; });
}

void apply_zh_rules(std::u32string& line) {
  line.erase(line.begin(), std::ranges::find_if_not(line, is_white_space));
  set_apart(line, is_zh_word);
  set_apart_ascii_marks(line);
}

void apply_intl_rules(std::u32string& line) {
  set_apart_outside_numbers(
      line, [](char32_t c) { return major_category(c) == 'P'; },
      [](char32_t c) { return major_category(c) != 'N'; });
  set_apart(line, [](char32_t c) { return major_category(c) == 'S'; });
}

}  // namespace

std::vector<std::u32string> bleu_words(std::u32string line, BleuTokenizer tokenizer) {
  while (!line.empty() && is_white_space(line.back())) line.pop_back();
  if (tokenizer == BleuTokenizer::k13a) apply_13a_rules(line);
  if (tokenizer == BleuTokenizer::kIntl) apply_intl_rules(line);
  if (tokenizer == BleuTokenizer::kZh) apply_zh_rules(line);
  if (tokenizer == BleuTokenizer::kChar) set_apart(line, [](char32_t) { return true; });

  std::vector<std::u32string> words;
  for (auto end = line.begin();;) {
    const auto begin = std::find_if_not(end, line.end(), is_white_space);
    if (begin == line.end()) return words;
    end = std::find_if(begin, line.end(), is_white_space);
    words.emplace_back(begin, end);
  }
}

}  // namespace shflbw
