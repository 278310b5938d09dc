#pragma once

#include <cstdint>
#include <string>

namespace shflbw::test {

struct ToyText {
  std::string english;
  std::string german;
};

/// Lines of 4 to 7 random words and their word-for-word translations, which a tiny model learns in
/// a few hundred steps.
ToyText toy_text(int lines, std::uint64_t seed = 1);

}  // namespace shflbw::test
