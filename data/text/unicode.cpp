#include <algorithm>
#include <array>
#include <cstdlib>
#include <memory>

#include <utf8proc.h>

#include <shflbw/core/text/format.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// Takes the first character off `text`.
char32_t take_character(std::string_view& text) {
  utf8proc_int32_t character = 0;
  const auto length = utf8proc_iterate(reinterpret_cast<const utf8proc_uint8_t*>(text.data()),
                                       std::ssize(text), &character);
  text.remove_prefix(length > 0 ? length : 1);
  return length > 0 ? character : U'\uFFFD';
}

std::string_view general_category(char32_t character) {
  return utf8proc_category_string(static_cast<utf8proc_int32_t>(character));
}

bool is_case_ignorable(char32_t character) {
  const std::string_view category = general_category(character);
  return category == "Mn" || category == "Me" || category == "Cf" || category == "Lm" ||
         category == "Sk" ||
         std::u32string_view(U"'.:\u00B7\u0387\u2018\u2019").find(character) != std::string::npos;
}

template <class Iterator>
bool leads_to_cased_letter(const Iterator& begin, const Iterator& end) {
  const auto found = std::find_if_not(begin, end, is_case_ignorable);
  if (found == end) return false;
  const std::string_view category = general_category(*found);
  return category == "Lu" || category == "Ll" || category == "Lt";
}

}  // namespace

std::u32string to_code_points(std::string_view text) {
  std::u32string characters;
  while (!text.empty()) characters += take_character(text);
  return characters;
}

std::string to_utf8(std::u32string_view text) {
  std::string bytes;
  for (const char32_t character : text) append_utf8(character, bytes);
  return bytes;
}

void append_utf8(char32_t character, std::string& text) {
  std::array<utf8proc_uint8_t, 4> bytes{};
  const auto length = utf8proc_encode_char(static_cast<utf8proc_int32_t>(character), bytes.data());
  text.append(bytes.begin(), bytes.begin() + length);
}

std::string to_composed(std::string_view text) {
  const std::string terminated(text);
  const std::unique_ptr<utf8proc_uint8_t, void (*)(void*)> composed(
      utf8proc_NFC(reinterpret_cast<const utf8proc_uint8_t*>(terminated.c_str())), std::free);
  return composed ? reinterpret_cast<const char*>(composed.get()) : terminated;
}

std::string excerpt(std::string_view text) {
  constexpr int kMostCharacters = 40;
  std::string_view rest = text;
  for (int count = 0; count < kMostCharacters && !rest.empty(); ++count) take_character(rest);
  return printable_text(text.substr(0, text.size() - rest.size())) + (rest.empty() ? "" : "…");
}

bool is_white_space(char32_t character) {
  return (character >= U'\t' && character <= U'\r') || (character >= 0x1C && character <= U' ') ||
         character == 0x85 || (character >= 0xA0 && major_category(character) == 'Z');
}

bool is_blank(std::string_view text) {
  while (!text.empty()) {
    if (!is_white_space(take_character(text))) return false;
  }
  return true;
}

bool is_invisible(char32_t character) {
  return general_category(character) == "Cc" || general_category(character) == "Cf";
}

bool is_small_letter(char32_t character) {
  return general_category(character) == "Ll";
}

std::string_view trimmed(std::string_view text) {
  const std::vector<std::string_view> words = split_words(text);
  if (words.empty()) return {};
  return {words.front().begin(), words.back().end()};
}

std::vector<std::string_view> split_words(std::string_view text) {
  std::vector<std::string_view> words;
  const char* word = text.data();
  while (!text.empty()) {
    const char* here = text.data();
    if (!is_white_space(take_character(text))) continue;
    if (here != word) words.emplace_back(word, here);
    word = text.data();
  }
  if (word != text.data()) words.emplace_back(word, text.data());
  return words;
}

bool is_listed(std::string_view word, std::string_view list) {
  for (size_t begin = 0; begin < list.size();) {
    const size_t end = std::min(list.find(' ', begin), list.size());
    if (list.substr(begin, end - begin) == word) return true;
    begin = end + 1;
  }
  return false;
}

std::u32string to_lower_case(std::u32string_view text) {
  std::u32string lower;
  for (auto at = text.begin(); at != text.end(); ++at) {
    if (*at == U'İ') {
      lower += U"i\u0307";
    } else if (*at == U'Σ' && leads_to_cased_letter(std::reverse_iterator(at), text.rend()) &&
               !leads_to_cased_letter(at + 1, text.end())) {
      lower += U'ς';
    } else {
      lower += static_cast<char32_t>(utf8proc_tolower(static_cast<utf8proc_int32_t>(*at)));
    }
  }
  return lower;
}

char major_category(char32_t character) {
  return general_category(character).front();
}

}  // namespace shflbw
