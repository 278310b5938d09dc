#include <algorithm>
#include <cmath>

#include <gtest/gtest.h>

#include <shflbw/core/ops/in_place.h>
#include <shflbw/models/beam_search.h>

#include "models/tiny_models.h"

namespace shflbw {
namespace {

constexpr int32_t kPad = 0;
constexpr int32_t kStart = 1;
constexpr int32_t kEnd = 2;

BeamOptions beam_of(int64_t beam) {
  return {.beam = beam, .start_token = kStart, .end_token = kEnd, .banned_tokens = {kPad, kStart}};
}

class Decoding : public ::testing::TestWithParam<std::string> {
 protected:
  Decoding() {
    TransformerConfig transformer = test::tiny_transformer();
    transformer.tying = TransformerConfig::Tying::kNone;
    transformer.pre_norm = GetParam() == "pre_norm";
    GnmtConfig gnmt = test::tiny_gnmt();
    gnmt.init_range = gnmt.embedding_init_range = 0.9;
    model = GetParam() == "gnmt" ? make_gnmt(gnmt) : make_transformer(transformer);
    model->initialize(3);
    model->set_training(false);
  }

  /// Log-probabilities of the token after `prefix`, from a whole uncached forward pass.
  std::vector<double> next_scores(const TokenIds& source, TokenIds prefix) const {
    prefix.insert(prefix.begin(), kStart);
    const std::vector<float> logits =
        model->forward(TokenBatch::from({source}), TokenBatch::from({prefix})).value().to_vector();
    std::vector<double> scores(logits.end() - test::kTinyVocabulary, logits.end());
    double total = 0;
    for (const double score : scores) total += std::exp(score);
    for (double& score : scores) score -= std::log(total);
    return scores;
  }

  double log_probability(const TokenIds& source, const TokenIds& output) const {
    double total = next_scores(source, output)[kEnd];
    for (auto token = output.begin(); token != output.end(); ++token) {
      total += next_scores(source, {output.begin(), token})[*token];
    }
    return total;
  }

  NoGrad no_grad;
  std::unique_ptr<Seq2Seq> model;
  std::vector<TokenIds> sources = {
      {5, 9, 2}, {3, 4, 17, 8, 8, 11, 12, 13, 14, 15, 16, 2}, {2}, {7, 2}};
};

TEST_P(Decoding, BeamOfOneEqualsUncachedGreedySearch) {
  const auto results = beam_search(*model, sources, beam_of(1));
  for (size_t index = 0; index < sources.size(); ++index) {
    TokenIds greedy;
    while (greedy.size() < 2 * sources[index].size() + 10) {
      const std::vector<double> scores = next_scores(sources[index], greedy);
      const auto allowed = scores.begin() + (greedy.empty() ? kEnd + 1 : kEnd);
      const auto best =
          static_cast<int32_t>(std::max_element(allowed, scores.end()) - scores.begin());
      if (best == kEnd) break;
      greedy.push_back(best);
    }
    EXPECT_EQ(results[index].tokens, greedy);
  }
}

TEST_P(Decoding, CachedScoresEqualUncachedOnesAfterReordering) {
  BeamOptions options = beam_of(4);
  options.length_norm = BeamOptions::LengthNorm::kGnmt;
  options.length_penalty = 0.6;
  options.min_length = 20;  // long enough for the key pool to grow
  const auto results = beam_search(*model, sources, options);
  for (size_t index = 0; index < sources.size(); ++index) {
    const TokenIds& output = results[index].tokens;
    EXPECT_GE(output.size(), 20U);
    const double norm = std::pow((6 + static_cast<double>(output.size())) / 6, 0.6);
    EXPECT_NEAR(results[index].score, log_probability(sources[index], output) / norm, 1e-3);
  }
}

TEST_P(Decoding, AWideBeamFindsTheBestOfAllOutputs) {
  BeamOptions options = beam_of(40);
  options.banned_tokens = {kPad, kStart, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18};
  options.max_length_ratio = 0;
  options.max_length_extra = 2;
  Hypothesis best{{}, -1e9};
  for (int32_t first = 3; first < 7; ++first) {
    for (int32_t second = 2; second < 7; ++second) {
      const TokenIds output = second == kEnd ? TokenIds{first} : TokenIds{first, second};
      const double score =
          log_probability(sources[0], output) / static_cast<double>(output.size() + 1);
      if (score > best.score) best = {output, score};
    }
  }
  EXPECT_EQ(beam_search(*model, {sources[0]}, options).front().tokens, best.tokens);
}

TEST_P(Decoding, ASentenceTranslatesTheSameAloneAndInABatch) {
  BeamOptions options = beam_of(4);
  options.coverage_penalty = 0.1;
  const auto together = beam_search(*model, sources, options);
  for (size_t index = 0; index < sources.size(); ++index) {
    const Hypothesis alone = beam_search(*model, {sources[index]}, options).front();
    EXPECT_EQ(together[index].tokens, alone.tokens);
    EXPECT_NEAR(together[index].score, alone.score, 1e-4);
    EXPECT_FALSE(alone.tokens.empty());
    EXPECT_GT(std::ranges::min(alone.tokens), kEnd);
  }
}

TEST_P(Decoding, SparseKernelsTranslateAsTheMaskedModelDoes) {
  test::mask_at_random(*model, 5);
  const auto masked = beam_search(*model, sources, beam_of(3));
  model->pack(Kernels::kSparse);
  for (const auto& weight : model->weights()) {
    if (weight.item->pruned_by_default()) {
      EXPECT_TRUE(weight.item->kernel_description().starts_with("sparse")) << weight.name;
    }
  }
  const auto sparse = beam_search(*model, sources, beam_of(3));
  for (size_t index = 0; index < sources.size(); ++index) {
    EXPECT_EQ(sparse[index].tokens, masked[index].tokens);
    EXPECT_NEAR(sparse[index].score, masked[index].score, 1e-4);
  }
}

INSTANTIATE_TEST_SUITE_P(Models, Decoding, ::testing::Values("post_norm", "pre_norm", "gnmt"),
                         [](const auto& model) { return model.param; });

TEST(CoveragePenalty, CountsTheAttentionThatEachSourceTokenLacks) {
  const auto model = make_gnmt(test::tiny_gnmt());
  model->initialize(1);
  model->set_training(false);
  for (const auto& named : model->parameters()) {
    if (named.name.ends_with("normalize_scalar")) fill(named.item->value(), 0);
  }
  // Attention is now even, so three steps give each of five source tokens 3/5.
  BeamOptions options = beam_of(1);
  options.max_length_ratio = 0;
  options.min_length = options.max_length_extra = 2;
  const std::vector<TokenIds> source = {{3, 4, 5, 6, 2}};
  const double plain = beam_search(*model, source, options).front().score;
  options.coverage_penalty = 0.1;
  EXPECT_NEAR(beam_search(*model, source, options).front().score, plain + 0.1 * 5 * std::log(0.6),
              1e-5);
}

}  // namespace
}  // namespace shflbw
