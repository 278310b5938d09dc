#include <algorithm>

#include <shflbw/data/text/sentences.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// These end a sentence only before white space.
constexpr std::u32string_view kStops = U".!?…‼⁇⁈⁉؟۔।॥։።။។";
constexpr std::u32string_view kWideStops = U"。！？｡．";
/// Languages disagree on which way quotation marks face, so what touches the stop closes.
constexpr std::u32string_view kClosers = U"\"'”“’‘»«›‹)]}」』）】》〉";
constexpr std::u32string_view kWideClosers = U"”’)」』）】》〉";

/// Abbreviations that something always follows.
constexpr std::string_view kLeadingAbbreviations =
    "Mr Mrs Ms Mx Messrs Dr Prof Rev Hon Gen Col Maj Capt Lt Sgt Gov Sen Rep Pres Mt Ft vs cf viz "
    "approx incl e.g i.e E.g I.e Hr Fr Frl Dipl Ing bzw ca vgl ggf inkl evtl sog bspw geb z.B d.h "
    "Mme Mlle MM Sra Srta Dra Sig Dott dhr mevr ул им проф";
/// Abbreviations that may also end a sentence.
constexpr std::string_view kOtherAbbreviations =
    "St Jr Sr Inc Ltd Co Corp Bros Dept Univ Ave Blvd Rd etc al Ph.D Jan Feb Apr Aug Sep Sept Oct "
    "Nov Dec Okt Dez usw Str Mio Mrd Jh Std Tel Ud Uds руб др";
/// Words that are abbreviations only before a number.
constexpr std::string_view kNumberAbbreviations =
    "No no Nos Nr Fig fig Figs Eq eq Art art Sec sec Ch ch Vol vol pp Tab Ref Abb Abs Kap Bd Mar "
    "Jun Jul est min max pág núm стр";
/// After a doubtful stop, these show that a sentence starts.
constexpr std::string_view kSentenceOpeners =
    "The A An I He She It We You They This That These Those There Then But And However So If When "
    "What Why How Who In On At After His Her Its Our Their My Der Die Das Ein Eine Er Sie Es Ich "
    "Wir Dann Danach Aber Und Im Am Le La Les Il Elle Nous Je El Los Las Он Она Это Мы";
/// German writes an ordinal as a number with a stop, usually after or before one of these.
constexpr std::string_view kBeforeOrdinals =
    "am im vom zum zur beim der die das dem den des sein seine seinem seinen seiner ihr ihre ihrem "
    "ihren ihrer jeden jedem";
constexpr std::string_view kAfterOrdinals =
    "Januar Februar März April Mai Juni Juli August September Oktober November Dezember "
    "Jahrhundert Jahrhunderts";

bool is_among(char32_t c, std::u32string_view set) {
  return set.find(c) != std::u32string_view::npos;
}

bool is_letter_or_number(char32_t c) {
  return major_category(c) == 'L' || major_category(c) == 'M' || major_category(c) == 'N';
}

bool is_number_character(char32_t c) {
  return major_category(c) == 'N';
}

/// Chinese characters and kana.
bool is_wide_letter(char32_t c) {
  return (c >= 0x3040 && c <= 0x30FF) || (c >= 0x3400 && c <= 0x9FFF);
}

bool is_word_in(std::u32string_view word, std::string_view list) {
  return is_listed(to_utf8(word), list);
}

/// From the first letter or digit on.
std::u32string_view from_first_word(std::u32string_view text) {
  return {std::ranges::find_if(text, is_letter_or_number), text.end()};
}

std::u32string_view first_word(std::u32string_view text) {
  text = from_first_word(text);
  return {text.begin(), std::ranges::find_if_not(text, is_letter_or_number)};
}

/// Takes the last word off `text`, and the white space before it.
std::u32string_view take_last_word(std::u32string_view& text) {
  size_t start = text.size();
  while (start > 0 && !is_white_space(text[start - 1])) --start;
  const std::u32string_view word = text.substr(start);
  text.remove_suffix(word.size());
  while (!text.empty() && is_white_space(text.back())) text.remove_suffix(1);
  return from_first_word(word);
}

/// "J", "U.S" or "p.m", but not "example.com".
bool is_initials(std::u32string_view word) {
  for (size_t at = 0; at < word.size(); ++at) {
    if (at % 2 == 0 ? major_category(word[at]) != 'L' : word[at] != U'.') return false;
  }
  return !word.empty();
}

/// Whether a full stop ends the sentence that `before` starts. `after` has a word.
bool full_stop_ends(std::u32string_view before, std::u32string_view after) {
  const std::u32string_view word = take_last_word(before);
  const std::u32string_view next = first_word(after);
  if (is_word_in(word, kLeadingAbbreviations)) return false;
  if (is_number_character(next.front()) && is_word_in(word, kNumberAbbreviations)) return false;
  if (is_initials(word) || is_word_in(word, kOtherAbbreviations)) {
    const bool next_is_initial =
        next.size() == 1 && from_first_word(after).substr(1).starts_with(U'.');
    return is_word_in(next, kSentenceOpeners) && !next_is_initial;
  }
  const auto is_numeric = [](char32_t c) { return is_number_character(c) || c == U'.'; };
  if (word.empty() || !std::ranges::all_of(word, is_numeric)) return true;
  // The number of an item in a list.
  if (before.empty()) return false;
  constexpr size_t kLongestOrdinal = 3;
  return word.size() > kLongestOrdinal || is_word_in(next, kSentenceOpeners) ||
         !(is_word_in(next, kAfterOrdinals) ||
           is_word_in(to_lower_case(take_last_word(before)), kBeforeOrdinals));
}

size_t skip_among(std::u32string_view text, size_t at, std::u32string_view set) {
  return std::min(text.find_first_not_of(set, at), text.size());
}

/// Where the sentence that starts `text` ends, if the stops from `at` to `end` end it; else 0.
size_t end_after_stops(std::u32string_view text, size_t at, size_t end) {
  const std::u32string_view before = text.substr(0, at);
  const std::u32string_view stops = text.substr(at, end - at);
  if (is_among(stops.back(), kWideStops) ||
      (is_among(stops.back(), U"!?") && is_wide_letter(before.back()))) {
    const size_t closed = skip_among(text, end, kWideClosers);
    if (closed == text.size()) return 0;
    // Japanese goes on after a quotation with a particle.
    const bool is_quoted = closed > end && is_among(text[closed], U"とっ");
    const bool is_decimal = stops == U"．" && is_number_character(text[closed]);
    return is_quoted || is_decimal ? 0 : closed;
  }
  size_t closed = skip_among(text, end, kClosers);
  // French leaves a space before its closing mark.
  if (closed + 2 < text.size() && is_white_space(text[closed]) && text[closed + 1] == U'»' &&
      is_white_space(text[closed + 2])) {
    closed += 2;
  }
  if (closed == text.size() || !is_white_space(text[closed])) return 0;
  const std::u32string_view after = text.substr(closed);
  const auto next = std::ranges::find_if_not(after, is_white_space);
  // The dots of an ellipsis may stand apart.
  if (first_word(after).empty() || is_among(*next, U".,;:")) return 0;
  // Where sentences start with capitals, a small letter goes on with the same one.
  if (is_small_letter(first_word(after).front()) && !is_small_letter(first_word(before).front())) {
    return 0;
  }
  return stops != U"." || full_stop_ends(before, after) ? closed : 0;
}

size_t first_sentence_length(std::u32string_view text) {
  const auto is_stop = [](char32_t c) { return is_among(c, kStops) || is_among(c, kWideStops); };
  for (size_t at = text.size() - from_first_word(text).size(); at < text.size(); ++at) {
    if (!is_stop(text[at])) continue;
    size_t end = at;
    while (end < text.size() && is_stop(text[end])) ++end;
    const size_t length = end_after_stops(text, at, end);
    if (length > 0 && !from_first_word(text.substr(length)).empty()) return length;
    at = end - 1;
  }
  return text.size();
}

}  // namespace

std::vector<std::string> split_sentences(std::string_view paragraph) {
  const std::u32string characters = to_code_points(trimmed(paragraph));
  std::vector<std::string> sentences;
  for (std::u32string_view rest = characters; !rest.empty();) {
    const size_t length = first_sentence_length(rest);
    sentences.emplace_back(trimmed(to_utf8(rest.substr(0, length))));
    rest.remove_prefix(length);
  }
  return sentences;
}

std::string join_sentences(std::span<const std::string> sentences) {
  std::string line;
  bool needs_space = false;
  for (const std::string& sentence : sentences) {
    const std::u32string characters = to_code_points(sentence);
    if (characters.empty()) continue;
    line += needs_space ? " " + sentence : sentence;
    const size_t last = characters.find_last_not_of(kWideClosers);
    needs_space = last == std::u32string::npos || !is_among(characters[last], kWideStops);
  }
  return line;
}

}  // namespace shflbw
