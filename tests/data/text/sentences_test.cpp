#include <algorithm>

#include <gtest/gtest.h>

#include <shflbw/data/text/sentences.h>

namespace shflbw {
namespace {

/// A bar stands where a sentence ends.
void expect_sentences(const std::string& marked) {
  std::string paragraph = marked;
  std::erase(paragraph, '|');
  std::string found;
  for (const std::string& sentence : split_sentences(paragraph)) {
    found += (found.empty() ? "" : "|") + sentence;
  }
  std::string expected = marked;
  for (size_t at = 0; (at = expected.find("| ", at)) != std::string::npos;) {
    expected.erase(at + 1, 1);
  }
  EXPECT_EQ(found, expected);
}

TEST(SentenceSplitting, EndsAtStopsAndTheQuotesAfterThem) {
  expect_sentences("A dog runs.| Does it?!| Yes…| 3 cats watch");
  expect_sentences("\"Stop!\" he said.| \"Why?\"| (Nobody knew.)| ¿Qué?| Él no.");
  expect_sentences("Er rief: „Halt!“| Sie dit : « Non. »| Fin.");
  expect_sentences("a dog runs.| a cat sleeps.");
  expect_sentences("Well... maybe . . . not.| So. :)");
  expect_sentences("यह घर है।| वह बड़ा है।| هل أنت هنا؟| نعم.");
}

TEST(SentenceSplitting, PassesOverAbbreviations) {
  expect_sentences("Dr. Smith met Mrs. J. A. Jones, e.g. Ann, in St. Louis.| They ate.");
  expect_sentences("The U.S. Army left at 5 p.m.| The rest stayed at Acme Inc. Monday.");
  expect_sentences("See Fig. 3 and No. 7.| He said no.| Bob did not.");
  expect_sentences("Das sind z. B. Hunde bzw. Katzen usw.| Dann ca. 5 Vögel.");
}

TEST(SentenceSplitting, PassesOverNumbersAndAddresses) {
  expect_sentences("It costs 3.50 at example.com.| Pay in 1999.| Bob was 12.| Ann was 9.");
  expect_sentences("Am 3. Oktober wurde er zum 2. Mal Vater.| 1. Mehl sieben.");
}

TEST(SentenceSplitting, NeedsNoSpaceAfterChineseAndJapaneseStops) {
  expect_sentences("今天天气很好。|他说：“走吧！”|好吗?|好。");
  expect_sentences("「行こう。」と彼は言った。|値は３．５です。");
}

TEST(SentenceSplitting, ABlankHasNoSentence) {
  EXPECT_TRUE(split_sentences(" \t").empty());
  EXPECT_EQ(split_sentences(" ... "), std::vector<std::string>{"..."});
}

TEST(SentenceSplitting, JoinsWithSpacesWhereTheScriptHasThem) {
  EXPECT_EQ(join_sentences(std::vector<std::string>{"Ja.", "", "“好。”", "好。", "No."}),
            "Ja. “好。”好。No.");
}

}  // namespace
}  // namespace shflbw
