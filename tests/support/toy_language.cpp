#include "support/toy_language.h"

#include <array>
#include <string_view>

#include <shflbw/core/random.h>

namespace shflbw::test {

ToyText toy_text(int lines, uint64_t seed) {
  struct Word {
    std::string_view english;
    std::string_view german;
  };
  // Each place in a sentence has two words of its own.
  constexpr std::array<std::array<Word, 2>, 7> kPlaces{{
      {{{"two", "zwei"}, {"five", "fünf"}}},
      {{{"big", "große"}, {"small", "kleine"}}},
      {{{"dogs", "Hunde"}, {"birds", "Vögel"}}},
      {{{"see", "sehen"}, {"hear", "hören"}}},
      {{{"old", "alte"}, {"young", "junge"}}},
      {{{"men", "Männer"}, {"women", "Frauen"}}},
      {{{"today", "heute"}, {"outside", "draußen"}}},
  }};
  Random random(seed);
  ToyText text;
  for (int line = 0; line < lines; ++line) {
    const int64_t length = 4 + random.below(4);
    for (int64_t place = 0; place < length; ++place) {
      const Word& word = kPlaces[place][random.below(2)];
      const char separator = place + 1 < length ? ' ' : '\n';
      text.english.append(word.english) += separator;
      text.german.append(word.german) += separator;
    }
  }
  return text;
}

}  // namespace shflbw::test
