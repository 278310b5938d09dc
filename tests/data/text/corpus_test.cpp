#include <algorithm>
#include <cmath>
#include <numeric>

#include <gtest/gtest.h>

#include <shflbw/core/random.h>
#include <shflbw/data/text/length_batcher.h>
#include <shflbw/data/text/parallel_corpus.h>

#include "support/files.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;

/// Numbers the words a, b and c as 4, 5 and 6.
TokenizerFiles letter_tokenizer(const std::string& dictionary = "a 1\nb 1\nc 1\n") {
  return {TokenizerFiles::Type::kFairseq, {{"dictionary", dictionary}}};
}

std::vector<TokenIds> corpus_side(const ParallelCorpus& corpus, Side side) {
  std::vector<TokenIds> sentences;
  for (int64_t pair = 0; pair < corpus.size(); ++pair) {
    const auto tokens = corpus.sentence(pair, side);
    sentences.emplace_back(tokens.begin(), tokens.end());
  }
  return sentences;
}

class Corpus : public testing::Test {
 protected:
  std::vector<TokenIds> cached_sources(const TokenizerFiles& tokenizer = letter_tokenizer(),
                                       CorpusLimits limits = {.max_length = 3}) {
    return corpus_side(ParallelCorpus(files, tokenizer, limits, cache), Side::kSource);
  }

  test::TempDir folder;
  ParallelFiles files{folder.write("data/en", "a b\n\nc\na a a a\nb\n"),
                      folder.write("data/de", "c\na\n \nb\na b c\n")};
  std::vector<TokenIds> sources{{4, 5}, {5}};
  std::vector<std::string> warnings;
  TextCache cache{folder / "cache", [this](const std::string& text) { warnings.push_back(text); }};
};

TEST_F(Corpus, SkipsAndCountsEmptyAndLongPairs) {
  const ParallelCorpus corpus(files, letter_tokenizer(), {.max_length = 3});
  EXPECT_EQ(corpus_side(corpus, Side::kSource), sources);
  EXPECT_EQ(corpus_side(corpus, Side::kTarget), (std::vector<TokenIds>{{6}, {4, 5, 6}}));
  EXPECT_EQ(corpus.skipped_empty(), 2);
  EXPECT_EQ(corpus.skipped_long(), 1);
}

TEST_F(Corpus, KeepsTheOrderAcrossChunksAndThreads) {
  std::string text;
  std::vector<TokenIds> expected;
  Random random(3);
  for (int line = 0; line < 20000; ++line) {
    const auto letter = static_cast<int32_t>(random.below(3));
    text += {static_cast<char>('a' + letter), '\n'};
    expected.push_back({4 + letter});
  }
  const fs::path path = folder.write("many", text);
  EXPECT_EQ(corpus_side(ParallelCorpus({path, path}, letter_tokenizer(), {}), Side::kTarget),
            expected);
}

TEST_F(Corpus, DifferentLengthsAreAnErrorEvenPastTheLimit) {
  folder.write("data/de", "a\na\na\n");
  EXPECT_PRED_FORMAT2(
      testing::IsSubstring,
      files.source.string() + " has 5 lines but " + files.target.string() + " has 3",
      test::input_error([&] { cached_sources(letter_tokenizer(), {.max_pairs = 1}); }));
}

TEST_F(Corpus, ReportsProgressUnlessItIsCached) {
  using Reports = std::vector<std::pair<int64_t, int64_t>>;
  const auto reports_under = [&](const CorpusLimits& limits) {
    Reports reports;
    const ParallelCorpus corpus(
        files, letter_tokenizer(), limits, cache,
        [&](int64_t done, int64_t total) { reports.emplace_back(done, total); });
    return reports;
  };
  EXPECT_EQ(reports_under({}), (Reports{{0, 5}}));
  EXPECT_EQ(reports_under({}), Reports{});
  // Lines 2 and 3 are skipped, and each takes another in its place.
  EXPECT_EQ(reports_under({.max_pairs = 2}), (Reports{{0, 2}, {2, 3}, {3, 4}}));
}

TEST_F(Corpus, ASecondLoadUsesTheCache) {
  EXPECT_EQ(cached_sources(), sources);
  const fs::path entry = *fs::directory_iterator(folder / "cache");
  const auto long_ago = fs::last_write_time(entry) - std::chrono::hours(1);
  fs::last_write_time(entry, long_ago);
  EXPECT_EQ(cached_sources(), sources);
  EXPECT_EQ(fs::last_write_time(entry), long_ago);
  EXPECT_EQ(std::distance(fs::directory_iterator(folder / "data"), {}), 2);
}

TEST_F(Corpus, TheCacheFollowsTextTokenizerAndLimits) {
  cached_sources();
  EXPECT_EQ(cached_sources(letter_tokenizer("b 1\na 1\nc 1\n")),
            (std::vector<TokenIds>{{5, 4}, {4}}));
  EXPECT_EQ(cached_sources(letter_tokenizer(), {.max_length = 4}).size(), 3);
  EXPECT_EQ(cached_sources(letter_tokenizer(), {.max_length = 3, .max_pairs = 1}).size(), 1);
  const auto written = fs::last_write_time(files.source);
  folder.write("data/en", "c c\n\nc\na a a a\nb\n");
  fs::last_write_time(files.source, written);
  EXPECT_EQ(cached_sources().at(0), (TokenIds{6, 6}));
}

TEST_F(Corpus, TheCacheFollowsTheColumnsOfOneFile) {
  files = {folder.write("pairs", "en\tde\n\na\tb\nc x\tb\n"), "", {{}, "en", "de"}};
  EXPECT_EQ(cached_sources(), (std::vector<TokenIds>{{4}, {6, 3}}));
  const ParallelCorpus corpus(files, letter_tokenizer(), {});
  EXPECT_EQ(corpus.skipped_empty() + corpus.skipped_long(), 0);
  EXPECT_EQ(corpus.lines_with(3, Side::kSource), std::vector<int64_t>{4});
  files.choice = {{}, "de", "en"};
  EXPECT_EQ(cached_sources().at(0), TokenIds{5});
  files.choice.columns = {"1", "2"};
  EXPECT_EQ(cached_sources().at(0), TokenIds{4});
}

TEST_F(Corpus, ADamagedEntryIsMadeAgain) {
  cached_sources();
  const fs::path entry = *fs::directory_iterator(folder / "cache");
  const std::string whole = test::file_bytes(entry);
  std::string flipped = whole;
  flipped[8] ^= 0x40;
  for (const std::string& bytes : {std::string(), whole.substr(0, whole.size() - 4), flipped}) {
    folder.write(entry, bytes);
    EXPECT_EQ(cached_sources(), sources);
    EXPECT_EQ(test::file_bytes(entry), whole);
  }
}

TEST_F(Corpus, AnUnwritableCacheIsOnlyAWarning) {
  folder.write("cache", "a file in place of the folder");
  EXPECT_EQ(cached_sources(), sources);
  EXPECT_EQ(warnings.size(), 1);
}

std::vector<PairLengths> caption_like_lengths(int count) {
  Random random(5);
  std::vector<PairLengths> lengths;
  for (int i = 0; i < count; ++i) {
    const double source = 15 * std::exp(0.3 * random.normal());
    lengths.push_back({1 + static_cast<int32_t>(source),
                       1 + static_cast<int32_t>(source * std::exp(0.15 * random.normal()))});
  }
  return lengths;
}

TEST(LengthBatching, BatchesHoldEveryPairOnceWithLittlePadding) {
  const auto lengths = caption_like_lengths(30000);
  std::vector<int32_t> seen;
  int64_t tokens = 0;
  int64_t padded = 0;
  for (const auto& batch : LengthBatcher(lengths, 2000).batches(1, 0)) {
    PairLengths longest;
    for (const int32_t pair : batch) {
      longest = {std::max(longest.source, lengths[pair].source),
                 std::max(longest.target, lengths[pair].target)};
      tokens += lengths[pair].source + lengths[pair].target;
      seen.push_back(pair);
    }
    EXPECT_LE(std::ssize(batch) * std::max(longest.source, longest.target), 2000);
    padded += std::ssize(batch) * (longest.source + longest.target);
  }
  std::ranges::sort(seen);
  std::vector<int32_t> all(lengths.size());
  std::iota(all.begin(), all.end(), 0);
  EXPECT_EQ(seen, all);
  EXPECT_LT(padded, tokens + tokens / 20);
}

TEST(LengthBatching, AnEpochDependsOnSeedAndNumberAlone) {
  const LengthBatcher batcher(caption_like_lengths(3000), 200);
  const auto third = batcher.batches(1, 3);
  EXPECT_EQ(std::ssize(batcher.batches(1, 4)), batcher.batch_count());
  EXPECT_EQ(std::ssize(third), batcher.batch_count());
  EXPECT_EQ(batcher.batches(1, 3), third);
  EXPECT_NE(batcher.batches(2, 3), third);
  EXPECT_FALSE(std::ranges::is_permutation(batcher.batches(1, 4), third));
}

TEST(LengthBatching, APairOverTheBudgetGoesAlone) {
  EXPECT_EQ(LengthBatcher({{2, 2}, {50, 3}, {2, 3}, {3, 60}}, 10).batch_count(), 3);
  EXPECT_EQ(LengthBatcher({}, 10).batch_count(), 0);
}

}  // namespace
}  // namespace shflbw
