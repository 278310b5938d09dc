#include <algorithm>
#include <sstream>

#include <gtest/gtest.h>

#include <shflbw/data/metrics/text_score.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/train_tokenizer.h>

#include "support/files.h"
#include "support/toy_language.h"

namespace shflbw {
namespace {

using Algorithm = TokenizerTraining::Algorithm;
using TokenizerType = TokenizerFiles::Type;

std::string tokenizer_error(const TokenizerFiles& files) {
  return test::input_error([&] { make_tokenizer(files, "origin"); });
}

class SentencePieceTraining : public testing::TestWithParam<Algorithm> {
 protected:
  TokenizerFiles train(int64_t size, const TextCache& cache = {}) {
    return train_tokenizer(files, {.algorithm = GetParam(), .size = size}, cache);
  }
  /// The number that ends the message which refuses `size`.
  int64_t size_offered_for(int64_t size) {
    const std::string message = test::input_error([&] { train(size); });
    return std::stoll(message.substr(message.rfind(' ')));
  }

  test::TempDir folder;
  test::ToyText text = test::toy_text(19);
  std::string rare = "„Ärger“ – 5 €, Café";
  ParallelFiles files{folder.write("en", text.english + "trouble\n"),
                      folder.write("de", text.german + rare + "\n")};
};

TEST_P(SentencePieceTraining, RepeatsExactlyAndKeepsEveryCharacter) {
  const TokenizerFiles trained = train(60);
  EXPECT_TRUE(train(60) == trained);
  const auto tokenizer = make_tokenizer(trained, "");
  EXPECT_EQ(tokenizer->size(Side::kTarget), 60);
  EXPECT_EQ(tokenizer->decode(tokenizer->encode(rare, Side::kTarget)), rare);
  // There is no pad piece: only <unk> and <s> are banned.
  EXPECT_EQ(tokenizer->special_tokens().never_generated, (TokenIds{0, 1}));
  EXPECT_EQ(tokenizer->special_tokens().end, 2);
}

TEST_P(SentencePieceTraining, GivesEachDigitAPiece) {
  std::string years;
  for (int line = 0; line < 500; ++line) years += "2016\n";
  folder.write("en", text.english + years);
  folder.write("de", text.german + years);
  EXPECT_GE(make_tokenizer(train(60), "")->encode("2016", Side::kTarget).size(), 5);  // With "▁".
}

TEST_P(SentencePieceTraining, FoldsOnlyWhenAskedTo) {
  const std::string line = "10⁶ 1½ ﬁ，Ａ…\u00A0™";
  folder.write("de", text.german + line + "\n");
  const TextCache cache(folder / "cache", [](const std::string& why) { ADD_FAILURE() << why; });
  const auto round_trip = [&](bool folds) {
    const auto tokenizer = make_tokenizer(
        train_tokenizer(files, {.algorithm = GetParam(), .size = 60, .folds = folds}, cache), "");
    return tokenizer->decode(tokenizer->encode(line, Side::kTarget));
  };
  EXPECT_EQ(round_trip(true), "106 11⁄2 fi,A... TM");
  EXPECT_EQ(round_trip(false), line);
}

TEST_P(SentencePieceTraining, CoversCharactersOutsideTheSample) {
  folder.write("en", "Ж\n<unk>\n\n▅ ∞\n" + test::toy_text(16).english);
  folder.write("de", "猫\n" + std::string(5000, 'a') + "√\n" + test::toy_text(18).german);
  const auto tokenizer = make_tokenizer(
      train_tokenizer(files, {.algorithm = GetParam(), .size = 48, .max_pairs = 10}), "");
  EXPECT_EQ(tokenizer->decode(tokenizer->encode("Ж猫√<∞", Side::kTarget)), "Ж猫√<∞");
}

TEST_P(SentencePieceTraining, ReadsOtherSpellingsOfTheSameText) {
  const auto tokenizer = make_tokenizer(train(60), "");
  for (const char* other : {"5\tCafé", "5\u00A0Cafe\u0301\r", "\uFEFF5\u2028Ca\u00ADfé"}) {
    EXPECT_EQ(tokenizer->encode(other, Side::kSource), tokenizer->encode("5 Café", Side::kSource));
    EXPECT_EQ(tokenizer->unknown_text(other, Side::kSource), "");
  }
  EXPECT_EQ(tokenizer->unknown_text("5⁵ Café Кафе", Side::kSource), "⁵ Кафе");
}

TEST_P(SentencePieceTraining, AnImpossibleSizeNamesOneThatWorks) {
  for (const int64_t asked : {8000, 5}) {
    const int64_t offered = size_offered_for(asked);
    EXPECT_EQ(make_tokenizer(train(offered), "")->size(Side::kSource), offered);
  }
}

TEST_P(SentencePieceTraining, TheCacheFollowsTheSettings) {
  const TextCache cache(folder / "cache", [](const std::string& why) { ADD_FAILURE() << why; });
  const TokenizerFiles trained = train(60, cache);
  EXPECT_TRUE(train(60, cache) == trained);
  EXPECT_EQ(make_tokenizer(train(61, cache), "")->size(Side::kSource), 61);
}

TEST_P(SentencePieceTraining, TextWithoutSentencesIsRefused) {
  for (const char* nothing : {"", " \n\n", "\x01\n\x02\n"}) {
    files = {folder.write("en", nothing), folder.write("de", nothing)};
    EXPECT_PRED_FORMAT2(testing::IsSubstring, files.source.string(),
                        test::input_error([&] { train(60); }));
  }
}

INSTANTIATE_TEST_SUITE_P(Algorithms, SentencePieceTraining,
                         testing::Values(Algorithm::kUnigram, Algorithm::kBpe),
                         [](const auto& run) { return run.index == 0 ? "Unigram" : "Bpe"; });

TEST(SentencePiece, RealGermanSurvivesTheRoundTrip) {
  const auto folder = test::real_data("multi30k");
  if (!std::filesystem::exists(folder)) GTEST_SKIP() << folder << " is absent";
  const auto tokenizer =
      make_tokenizer(train_tokenizer({folder / "val.en", folder / "val.de"}, {.size = 1000}), "");
  const Sentences original = read_lines(folder / "val.de");
  Sentences restored;
  for (const std::string& line : original) {
    restored.push_back(tokenizer->decode(tokenizer->encode(line, Side::kTarget)));
  }
  EXPECT_NEAR(corpus_bleu(restored, {original}).score, 100, 1e-9);
}

TEST(SentencePiece, OtherFilesAreRefused) {
  const std::string model = test::file_bytes(test::fixture("marian_tokenizer/source.spm"));
  for (const std::string& bytes :
       {std::string(), std::string("<unk>\t0\n"), model.substr(0, 101)}) {
    EXPECT_PRED_FORMAT2(testing::IsSubstring, "origin: the tokenizer's 'model' is not a Sentence",
                        tokenizer_error({TokenizerType::kSentencePiece, {{"model", bytes}}}));
  }
}

TokenIds parse_token_ids(const std::string& text) {
  std::istringstream stream(text);
  return {std::istream_iterator<int32_t>(stream), {}};
}

TokenizerFiles marian_files() {
  return TokenizerFiles::read(TokenizerType::kMarian, test::fixture("marian_tokenizer"));
}

TEST(MarianTokenizer, AgreesWithTransformers) {
  const auto tokenizer = make_tokenizer(marian_files(), "");
  const auto lines = read_lines(test::fixture("marian_tokenizer/expected.txt"));
  ASSERT_EQ(lines.size(), 20);
  for (size_t at = 0; at < lines.size(); at += 4) {
    const TokenIds source = parse_token_ids(lines[at + 1]);
    EXPECT_EQ(tokenizer->encode(lines[at], Side::kSource), source);
    EXPECT_EQ(tokenizer->encode(lines[at], Side::kTarget), parse_token_ids(lines[at + 2]));
    EXPECT_EQ(tokenizer->decode(source), lines[at + 3]);
  }
  const SpecialTokens special = tokenizer->special_tokens();
  EXPECT_EQ(special.end, 0);
  EXPECT_EQ(special.start, tokenizer->size(Side::kTarget) - 1);
  EXPECT_EQ(special.never_generated, TokenIds{special.start});
}

TEST(MarianTokenizer, TheTargetMayHaveItsOwnVocabulary) {
  TokenizerFiles files = marian_files();
  files.bytes["target_vocab.json"] = R"({"</s>": 0, "<unk>": 1, "▁": 2, "<pad>": 3})";
  const auto tokenizer = make_tokenizer(files, "");
  EXPECT_EQ(tokenizer->encode("Q", Side::kTarget), (TokenIds{2, 1}));
  EXPECT_EQ(tokenizer->special_tokens().start, 3);
  EXPECT_GT(tokenizer->size(Side::kSource), tokenizer->size(Side::kTarget));
}

TEST(MarianTokenizer, ABrokenVocabularyIsRefused) {
  TokenizerFiles files = marian_files();
  for (const std::string& json :
       {std::string("{"), std::string("[]"), std::string(R"({"</s>": 0, "<unk>": 1})"),
        std::string(R"({"</s>": 0, "<unk>": 1, "<pad>": 4194304})"),
        std::string(R"({"</s>": 0, "<unk>": -1, "<pad>": 2})"), std::string(100000, '[')}) {
    files.bytes["vocab.json"] = json;
    EXPECT_PRED_FORMAT2(testing::IsSubstring, "origin: vocab.json", tokenizer_error(files));
  }
}

TEST(DictionaryTokenizer, FollowsFairseq) {
  const test::TempDir folder;
  const auto path = folder.write("dict", "\uFEFFHun@@ 9\r\nde 7\r\n. 3\r\nmadeupword0000 0\r\n");
  const auto tokenizer = make_tokenizer(TokenizerFiles::read(TokenizerType::kFairseq, path), "");
  EXPECT_EQ(tokenizer->size(Side::kSource), 8);
  EXPECT_EQ(tokenizer->encode(" Hun@@ de\tKatze .", Side::kSource), (TokenIds{4, 5, 3, 6}));
  EXPECT_EQ(tokenizer->decode(TokenIds{4, 5, 6, 4}), "Hunde . Hun");
  const SpecialTokens special = tokenizer->special_tokens();
  EXPECT_EQ(std::tuple(special.start, special.end, special.starts_source), std::tuple(2, 2, false));
  EXPECT_EQ(special.never_generated, (TokenIds{0, 1, 7}));
}

TEST(DictionaryTokenizer, FollowsNvidiaGnmt) {
  const auto tokenizer =
      make_tokenizer({TokenizerType::kNvidiaGnmt, {{"dictionary", "Hun@@\nde\n"}}}, "");
  EXPECT_EQ(tokenizer->size(Side::kSource), 8);
  EXPECT_EQ(tokenizer->encode("Hun@@ de Katze", Side::kSource), (TokenIds{4, 5, 1}));
  const SpecialTokens special = tokenizer->special_tokens();
  EXPECT_EQ(std::tuple(special.start, special.end, special.starts_source), std::tuple(2, 3, true));
  EXPECT_EQ(special.never_generated, (TokenIds{0, 2, 6, 7}));
  EXPECT_EQ(tokenizer_error({TokenizerType::kNvidiaGnmt, {{"dictionary", "\n"}}}),
            "origin: the dictionary is empty");
}

TEST(TokenizerFiles, ComeBackFromAModelFile) {
  const test::TempDir folder;
  for (const auto& [name, type] : tokenizer_types()) {
    const TokenizerFiles files{type, marian_files().bytes};
    WeightFile model{.tensors = {{"weight", Tensor::from(std::vector<int32_t>{1})}},
                     .assets = {{"other", "x"}}};
    EXPECT_FALSE(TokenizerFiles::restore(model).has_value());
    files.store(model);
    write_weight_file(folder / "model", model);
    EXPECT_TRUE(TokenizerFiles::restore(read_weight_file(folder / "model")) == files) << name;
  }
}

}  // namespace
}  // namespace shflbw
