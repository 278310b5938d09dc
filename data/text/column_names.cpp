#include <algorithm>
#include <array>

#include <shflbw/data/text/column_names.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// The first word of a row is the meaning of all. A language that is missing here is still found
/// by its exact name.
constexpr auto kColumnWords = std::to_array<std::string_view>({
    "source src input original",
    "target tgt trg output translation translated reference ref",
    "text sentence sentences sent segment",
    "ar ara arb arabic",
    "bg bul bulgarian",
    "bn ben bengali",
    "cs ces cze czech",
    "da dan danish",
    "de deu ger german deutsch",
    "el ell greek",
    "en eng english englisch",
    "es spa spanish español",
    "et est estonian",
    "fa fas persian",
    "fi fin finnish",
    "fr fra fre french français",
    "he heb hebrew",
    "hi hin hindi",
    "hu hun hungarian",
    "it ita italian italiano",
    "ja jpn japanese 日本語",
    "ko kor korean",
    "nl nld dutch",
    "pl pol polish",
    "pt por portuguese português",
    "ro ron romanian",
    "ru rus russian русский",
    "sv swe swedish",
    "th tha thai",
    "tr tur turkish",
    "uk ukr ukrainian",
    "vi vie vietnamese",
    "zh zho cmn chinese 中文",
});

std::string plain_column_name(std::string_view name) {
  return to_utf8(to_lower_case(to_code_points(trimmed(name))));
}

std::string_view last_key(std::string_view name) {
  return name.substr(name.rfind('.') + 1);
}

std::string_view meaning_of_word(std::string_view word) {
  for (const std::string_view row : kColumnWords) {
    if (is_listed(word, row)) return row.substr(0, row.find(' '));
  }
  return {};
}

}  // namespace

std::string column_meaning(std::string_view name) {
  std::string spaced = plain_column_name(name);
  const bool is_one_word = spaced.find(' ') == std::string::npos;
  const auto parts_words = [](char c) {
    return std::string_view("-_()0123456789").find(c) != std::string_view::npos;
  };
  std::ranges::replace_if(spaced, parts_words, ' ');
  std::string_view meaning;
  for (const std::string_view word : split_words(spaced)) {
    const std::string_view own = meaning_of_word(word);
    // A region or a script may follow a language, as in en-US.
    const bool follows_language = meaning.size() == 2;
    if (follows_language && is_one_word && word.size() <= 4 && word != "id") continue;
    if (own.empty()) return {};
    if (meaning.empty() || (own != kTextRole && !follows_language)) meaning = own;
  }
  return std::string(meaning);
}

std::optional<size_t> find_column(const std::vector<std::string>& names, std::string_view wanted) {
  const std::string plain = plain_column_name(wanted);
  const std::string meaning = column_meaning(wanted);
  std::vector<size_t> same;
  std::vector<size_t> alike;
  for (size_t i = 0; i < names.size(); ++i) {
    const std::string name = plain_column_name(names[i]);
    if (name == plain && std::ranges::count(names, names[i]) == 1) return i;
    if (last_key(name) == plain) same.push_back(i);
    if (column_meaning(last_key(name)) == meaning) alike.push_back(i);
  }
  if (same.size() == 1) return same.front();
  if (alike.size() == 1 && !meaning.empty() && meaning != kTextRole) return alike.front();
  return std::nullopt;
}

}  // namespace shflbw
