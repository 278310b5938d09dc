#include <sstream>

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <shflbw/data/metrics/text_score.h>
#include <shflbw/data/metrics/unspaced_text.h>
#include <shflbw/data/text/line_reader.h>

#include "support/files.h"

namespace shflbw {
namespace {

std::vector<std::string> split_fields(const std::string& text, char separator) {
  std::vector<std::string> fields;
  std::istringstream stream(text);
  for (std::string field; std::getline(stream, field, separator);) fields.push_back(field);
  return fields;
}

/// The score to four decimals and, for BLEU, the counts behind it, as the table has them.
std::vector<std::string> score_fields(const std::filesystem::path& folder,
                                      const std::vector<std::string>& row) {
  const Sentences hypotheses = read_lines(folder / row[0] / row[1]);
  std::vector<Sentences> references;
  for (const std::string& name : split_fields(row[2], ',')) {
    references.push_back(read_lines(folder / row[0] / name));
  }
  ScoreOptions options{.lowercase = row[5] == "lc"};
  if (row[3] != "BLEU") {
    return {fmt::format("{:.4f}", corpus_chrf(hypotheses, references, options).score)};
  }
  options.tokenizer = bleu_tokenizers().at(row[4]);
  const BleuScore bleu = corpus_bleu(hypotheses, references, options);
  std::vector<std::string> fields{fmt::format("{:.4f}", bleu.score)};
  for (const int64_t count : bleu.matches) fields.push_back(std::to_string(count));
  for (const int64_t count : bleu.totals) fields.push_back(std::to_string(count));
  fields.push_back(std::to_string(bleu.hypothesis_length));
  fields.push_back(std::to_string(bleu.reference_length));
  return fields;
}

void expect_sacrebleu_table(const std::filesystem::path& folder, size_t row_count) {
  constexpr int kScoreColumn = 6;
  const Sentences lines = read_lines(folder / "expected.tsv");
  ASSERT_EQ(lines.size(), row_count + 1);
  for (size_t i = 1; i < lines.size(); ++i) {
    const auto row = split_fields(lines[i], '\t');
    const auto fields = score_fields(folder, row);
    const auto expected = row.begin() + kScoreColumn;
    EXPECT_EQ(fields, std::vector(expected, expected + std::ssize(fields))) << lines[i];
  }
}

TEST(TextScore, AwkwardSentencesScoreAsInSacreBleu) {
  expect_sacrebleu_table(test::fixture("scores"), 216);
}

TEST(TextScore, Wmt22SystemsScoreAsInSacreBleu) {
  const auto folder = test::real_data("bleu");
  if (!std::filesystem::exists(folder)) GTEST_SKIP() << folder << " is absent";
  expect_sacrebleu_table(folder, 48);
}

TEST(TextScore, SignaturesHaveSacreBleusFieldsAndOurName) {
  const Sentences text{"a"};
  EXPECT_TRUE(
      corpus_bleu(text, {text, text}, {BleuTokenizer::kIntl, true})
          .signature.starts_with("nrefs:2|case:lc|eff:no|tok:intl|smooth:exp|version:shflbw-"));
  EXPECT_TRUE(
      corpus_chrf(text, {text})
          .signature.starts_with("nrefs:1|case:mixed|eff:yes|nc:6|nw:0|space:no|version:shflbw-"));
}

TEST(TextScore, TextWithoutSpacesIsToldWhichTokenizerSplitsIt) {
  const auto advice = [](const Sentences& text, const char* tokenizer) {
    std::ostringstream log;
    warn_of_unspaced_text(text, "ref", bleu_tokenizers().at(tokenizer), "=", log);
    const std::string warning = log.str();
    return warning.substr(warning.find('=') + 1);
  };
  const Sentences chinese{"今天天气很好，我们用 iPhone 拍照。", "你好"};
  const Sentences japanese{"私はきのう東京へ行きました。"};
  const Sentences thai{"ฉันชอบกินข้าวผัดมากที่สุด และเธอก็ชอบเหมือนกัน"};
  for (const char* tokenizer : {"13a", "intl", "none"}) {
    EXPECT_EQ(advice(chinese, tokenizer), "zh\n");
    EXPECT_EQ(advice(japanese, tokenizer), "char\n");
    EXPECT_EQ(advice(thai, tokenizer), "char\n");
  }
  EXPECT_EQ(advice(japanese, "zh"), "char\n");
  EXPECT_EQ(advice(chinese, "zh") + advice(thai, "char"), "");
  for (const char* spaced : {"今天 天气 很 好", "나는 어제 서울에 갔습니다.",
                             "The large sign over the station's door said 中华人民共和国.", ""}) {
    EXPECT_EQ(advice({spaced}, "13a"), "") << spaced;
  }
}

TEST(TextScore, ReferencesMustMatchTheHypotheses) {
  EXPECT_THROW(corpus_bleu({"a"}, {}), std::invalid_argument);
  EXPECT_THROW(corpus_chrf({"a"}, {Sentences{"a", "b"}}), std::invalid_argument);
}

}  // namespace
}  // namespace shflbw
