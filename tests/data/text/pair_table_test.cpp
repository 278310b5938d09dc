#include <gmock/gmock.h>

#include <shflbw/data/text/parallel_files.h>

#include "support/files.h"

namespace shflbw {
namespace {

using testing::HasSubstr;
using testing::Not;

class PairFile : public testing::Test {
 protected:
  /// "SOURCE|TARGET;" for each pair.
  std::string pairs_of(std::string_view bytes) {
    PairReader reader({folder.write("pairs", bytes), "", choice});
    notes = reader.notes();
    std::string pairs;
    for (SentencePair pair; reader.next(pair);) pairs += pair.source + "|" + pair.target + ";";
    return pairs;
  }
  std::string error_of(std::string_view bytes) {
    return test::input_error([&] { pairs_of(bytes); });
  }

  test::TempDir folder;
  ColumnChoice choice{.source_language = "en", .target_language = "de"};
  std::string notes;
};

TEST_F(PairFile, EveryLayoutGivesTheSamePairs) {
  for (const char* bytes : {
           "Hi.\tHallo.\nNo.\tNein.\n",
           "\uFEFF\r\nHi.\tHallo.\t\r\n\t\t\r\nNo.\tNein.\t",
           "de\ten\nHallo.\tHi.\nde\ten\nNein.\tNo.\n",
           "\tGerman text\t en_US\tscore\n0\tHallo.\tHi.\t0.9\n1\tNein.\tNo.\t\n",
           "deu_Latn\teng_Latn\nHallo.\tHi.\nNein.\tNo.\n",
           "Target\tsource_lang\tsource_text\nHallo.\ten\tHi.\nNein.\ten\tNo.\n",
           "sentence1\tsentence2\nHi.\tHallo.\nNo.\tNein.\n",
           "\"en\"\t\"de\"\n\"Hi.\"\t\"Hallo.\"\n\"No.\"\t\"Nein.\"\n",
           (R"({"id": 1, "translation": {"de": "Hallo.", "en": "Hi.", "fr": "Salut."}})"
            "\n\n"
            R"({"translation": {"en": "No.", "de": "N\u0065in."}})"),
           "{\"src\": \"Hi.\", \"tgt\": \"Hallo.\"}\n{\"tgt\": \"Nein.\", \"src\": \"No.\"}\n",
       }) {
    EXPECT_EQ(pairs_of(bytes), "Hi.|Hallo.;No.|Nein.;") << bytes;
    EXPECT_THAT(notes, Not(HasSubstr("warning"))) << bytes;
  }
}

TEST_F(PairFile, ExtraColumnsNeedAChoiceAndAreNamed) {
  const char* rows = "1\tHi.\tHallo.\n2\tNo.\tNein.\n";
  EXPECT_THAT(error_of(rows), HasSubstr("pairs:1: has 3 columns and no header"));
  choice.columns = {"3", "2"};
  EXPECT_EQ(pairs_of(rows), "Hallo.|Hi.;Nein.|No.;");
  EXPECT_THAT(notes,
              HasSubstr("source is column 3 and the target is column 2; not used: column 1"));
  choice.columns = {"2", "4"};
  EXPECT_THAT(error_of(rows), HasSubstr("'4' does not name one of"));
  choice.columns = {"2", "2"};
  EXPECT_THAT(error_of(rows), HasSubstr("chosen twice"));
}

TEST_F(PairFile, AHeaderIsNeverGuessedAtInSilence) {
  EXPECT_THAT(error_of("en\tfr\nHi.\tSalut.\n"), HasSubstr("data.target 'de'"));
  EXPECT_THAT(error_of("en\ten\tde\na\tb\tc\n"), HasSubstr("not clear which"));
  EXPECT_THAT(error_of(R"({"a": "Hi.", "b": "Hallo."})"), HasSubstr("which of 'a', 'b'"));
  const char* unknown = "Frage\tAntwort\nHi.\tHallo.\n";
  EXPECT_EQ(pairs_of(unknown), "Frage|Antwort;Hi.|Hallo.;");
  EXPECT_THAT(notes, HasSubstr("If it is a header, say so with data.columns: [Frage, Antwort]"));
  EXPECT_EQ(pairs_of("German\tDeutsch\n"), "German|Deutsch;");
  choice.columns = {"Frage", "Antwort"};
  EXPECT_EQ(pairs_of(unknown), "Hi.|Hallo.;");
}

TEST_F(PairFile, QuotationMarksAreRemovedOnlyIfASpreadsheetAddedThem) {
  EXPECT_EQ(pairs_of("\"Say \"\"hi\"\".\"\tJa.\n\"a, b\"\tc\n"), "Say \"hi\".|Ja.;a, b|c;");
  EXPECT_THAT(notes, HasSubstr("quoted as by a spreadsheet"));
  EXPECT_EQ(pairs_of("\"Hi.\"\t\"Hallo.\"\n\"No,\" he said.\tNein.\n"),
            "\"Hi.\"|\"Hallo.\";\"No,\" he said.|Nein.;");
  EXPECT_EQ(pairs_of("\"Hi.\"\tHallo.\n"), "\"Hi.\"|Hallo.;");
  EXPECT_THAT(notes, HasSubstr("kept as part of the sentence"));
}

TEST_F(PairFile, ABadLineIsNamedWithItsCause) {
  const std::string record = "{\"en\": \"a\", \"de\": \"b\"}\n";
  for (const auto& [bytes, message] : std::vector<std::pair<std::string, std::string>>{
           {"a\tb\nc\td\te\n", "pairs:2: has 3 columns, but line 1 has 2"},
           {"a\tb\n\nc\n", "pairs:3: has 1 column,"},
           {"en,de\na,b\n", "pairs:1: 'en,de' has no tab"},
           {"a\tb\rc\td\r", "line 1 holds a carriage return"},
           {"\n \n", "pairs is empty"},
           {record + R"({"en": "a"})", "pairs:2: 'de' is missing"},
           {record + R"({"en": "a", "de": ["b"]})", "pairs:2: 'de' must be a string"},
           {record + R"({"en": "a", "de": "b", "de": "c"})", "pairs:2: a key is given twice"},
           {record + R"({"en": "a", "de)", "is not one whole JSON object"},
           {"[\n" + record + "]", "jq -c '.[]'"},
       }) {
    EXPECT_THAT(error_of(bytes), HasSubstr(message));
  }
}

TEST_F(PairFile, JsonStringsBecomeSingleLines) {
  EXPECT_EQ(pairs_of(R"({"en": "a\nb\u0000c", "de": null})"), "a b c|;");
}

}  // namespace
}  // namespace shflbw
