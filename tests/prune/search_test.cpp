#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <limits>

#include <gtest/gtest.h>

#include <shflbw/core/random.h>
#include <shflbw/prune/search.h>
#include <shflbw/prune/search/assignment.h>

#include "support/files.h"

namespace shflbw {
namespace {

constexpr std::array kPatterns = {Pattern::kShflBw, Pattern::kVector, Pattern::kBlock,
                                  Pattern::kUnstructured};
constexpr std::array kSearches = {Search::kKMeans, Search::kRefined};

Tensor gaussian_scores(const Shape& shape, uint64_t seed = 1) {
  return magnitude_scores(Random(seed).normal_tensor(shape));
}

Tensor constant_scores(const Shape& shape, float value) {
  return Tensor::from(std::vector<float>(element_count(shape), value), shape);
}

std::vector<uint8_t> entries(const Mask& mask) {
  return mask.expand().to_vector<uint8_t>();
}

double share_kept_by(const Tensor& scores, const MaskSpec& spec) {
  return kept_share(scores, search_mask(scores, spec));
}

/// A Shfl-BW pattern of shuffled rows, and scores that are larger on it than off it.
struct Planted {
  Planted(int64_t rows, int64_t columns, int64_t vector, int64_t kept_columns, double noise)
      : scores(Random(2).uniform_tensor({rows, columns}, 0, noise)), keep(rows * columns) {
    Random random(3);
    std::vector<int32_t> row_order = natural_row_order(rows, 1);
    std::vector<int32_t> column_order = natural_row_order(columns, 1);
    random.shuffle(row_order);
    for (int64_t position = 0; position < rows; ++position) {
      if (position % vector == 0) random.shuffle(column_order);
      for (int64_t i = 0; i < kept_columns; ++i) {
        const int64_t entry = row_order[position] * columns + column_order[i];
        scores.data()[entry] = static_cast<float>(random.uniform(1, 2));
        keep[entry] = 1;
      }
    }
  }

  Tensor scores;
  std::vector<uint8_t> keep;
};

TEST(Assignment, MatchesBruteForce) {
  const std::vector<int64_t> seats = {3, 3, 2};
  for (uint64_t seed = 0; seed < 20; ++seed) {
    const Tensor affinity = Random(seed).normal_tensor({8, 3});
    const std::vector<int> group_of_seat = {0, 0, 0, 1, 1, 1, 2, 2};
    double best = -std::numeric_limits<double>::infinity();
    std::vector<int> group_of_row = group_of_seat;
    do {
      double sum = 0;
      for (int row = 0; row < 8; ++row) sum += affinity.data()[row * 3 + group_of_row[row]];
      best = std::max(best, sum);
    } while (std::ranges::next_permutation(group_of_row).found);

    const std::vector<int32_t> seated = prune::assign_rows(affinity.clone(), seats, 1e-5F);
    ASSERT_TRUE(std::ranges::is_permutation(seated, natural_row_order(8, 1)));
    double found = 0;
    for (int seat = 0; seat < 8; ++seat) {
      found += affinity.data()[seated[seat] * 3 + group_of_seat[seat]];
    }
    EXPECT_NEAR(found, best, 1e-3) << "seed " << seed;
  }
}

TEST(Patterns, KeepWhatAWorkedExampleSays) {
  const Tensor scores = Tensor::from<float>({9, 8, 0, 1,  //
                                             0, 2, 7, 6,  //
                                             7, 9, 1, 0,  //
                                             1, 0, 5, 9},
                                            {4, 4});
  using Entries = std::vector<uint8_t>;
  const auto kept = [&](Pattern pattern, double sparsity) {
    return entries(search_mask(scores, {pattern, 2, sparsity}));
  };
  EXPECT_EQ(kept(Pattern::kShflBw, 0.5), (Entries{1, 1, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0, 1, 1}));
  EXPECT_EQ(kept(Pattern::kVector, 0.5), (Entries{1, 1, 0, 0, 1, 1, 0, 0, 0, 1, 0, 1, 0, 1, 0, 1}));
  EXPECT_EQ(kept(Pattern::kBlock, 0.5), (Entries{1, 1, 0, 0, 1, 1, 0, 0, 1, 1, 0, 0, 1, 1, 0, 0}));
  EXPECT_EQ(kept(Pattern::kUnstructured, 0.75),
            (Entries{1, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1}));
}

TEST(Patterns, TwoOfFourKeepsTheBestTwoOfEachFour) {
  const Tensor scores = Tensor::from<float>({9, 8, 7, 6, 0, 1, 0, 0}, {1, 8});
  EXPECT_EQ(entries(search_mask(scores, {Pattern::kTwoOfFour, 32, 0.5})),
            (std::vector<uint8_t>{1, 1, 0, 0, 1, 1, 0, 0}));
  EXPECT_EQ(entries(search_mask(scores, {Pattern::kTwoOfFour, 32, 0.25})),
            (std::vector<uint8_t>{1, 1, 1, 1, 1, 1, 0, 0}));
  EXPECT_EQ(search_mask(gaussian_scores({8, 147}), {Pattern::kTwoOfFour, 32, 0.5}).sparsity(), 0.5);
}

TEST(Patterns, EqualScoresMeetTheCountExactlyAndGoByIndex) {
  for (const float value : {0.F, 0.1F}) {
    const Tensor scores = constant_scores({64, 64}, value);
    for (const Pattern pattern : kPatterns) {
      for (const Search search : kSearches) {
        const Mask mask = search_mask(scores, {pattern, 16, 0.75, search});
        EXPECT_EQ(mask.kept_count(), 1024) << to_string(pattern);
        EXPECT_EQ(mask.row_order, natural_row_order(64, mask.vector));
        EXPECT_TRUE(std::ranges::is_sorted(mask.keep, std::greater<>()));
      }
    }
  }
  EXPECT_EQ(
      search_mask(constant_scores({10, 10}, 1), {Pattern::kUnstructured, 1, 0.07}).kept_count(),
      93);
}

TEST(Patterns, AnyShapeReachesTheSparsityWithinOneTile) {
  std::vector<std::pair<Shape, int64_t>> cases = {
      {{100, 70}, 32}, {{100, 70}, 64},  {{10, 64}, 32},  {{64, 3, 7, 7}, 32},
      {{33, 40}, 32},  {{300, 24}, 128}, {{1000, 8}, 64}, {{1, 1}, 8}};
  Random random(4);
  for (int i = 0; i < 12; ++i) {
    cases.push_back({{1 + random.below(60), 1 + random.below(40)}, 1 + random.below(12)});
  }
  for (const auto& [shape, vector] : cases) {
    const Tensor scores = gaussian_scores(shape, random.bits());
    const double sparsity = random.uniform(0.05, 0.95);
    const double budget = (1 - sparsity) * static_cast<double>(scores.size());
    for (const Pattern pattern : kPatterns) {
      SCOPED_TRACE(to_string(shape) + " V " + std::to_string(vector));
      const Mask mask = search_mask(scores, {pattern, vector, sparsity});
      std::vector<int32_t> rows = mask.row_order;
      std::sort(rows.begin(), rows.begin() + mask.rows);
      ASSERT_EQ(rows, natural_row_order(shape[0], mask.vector));

      const auto kept = static_cast<double>(std::ranges::count(entries(mask), 1));
      const auto tile =
          static_cast<double>(mask.vector * (pattern == Pattern::kBlock ? vector : 1));
      EXPECT_GT(kept, std::max(0.0, budget - tile)) << to_string(pattern);
      EXPECT_LE(kept, std::max(budget, tile)) << to_string(pattern);
    }
    const double refined = share_kept_by(scores, {Pattern::kShflBw, vector, sparsity});
    EXPECT_GE(refined, share_kept_by(scores, {Pattern::kVector, vector, sparsity}));
    EXPECT_GE(refined,
              share_kept_by(scores, {Pattern::kShflBw, vector, sparsity, Search::kKMeans}));
  }
}

TEST(Patterns, SparsityZeroKeepsEverything) {
  for (const Pattern pattern : kPatterns) {
    EXPECT_EQ(search_mask(gaussian_scores({20, 9}), {pattern, 8, 0}).kept_count(), 180);
  }
}

TEST(Search, RefusesScoresThatAreNotFinite) {
  const Tensor scores = gaussian_scores({16, 8});
  scores.data()[5] = std::nanf("");
  EXPECT_NE(test::input_error([&] { search_mask(scores, {}); }).find("NaN"), std::string::npos);
}

TEST(Search, RefinedGainsAtLeastTwiceWhatKMeansDoes) {
  const Tensor scores = gaussian_scores({256, 256});
  const double vector = share_kept_by(scores, {Pattern::kVector, 32, 0.8});
  const double kmeans = share_kept_by(scores, {Pattern::kShflBw, 32, 0.8, Search::kKMeans});
  EXPECT_GT(kmeans, vector);
  EXPECT_GE(share_kept_by(scores, {Pattern::kShflBw, 32, 0.8}) - vector, 2 * (kmeans - vector));
}

TEST(Search, RecoversAPlantedPattern) {
  for (const int64_t rows : {256, 203, 129}) {
    for (const double noise : {0.0, 1.0}) {
      const Planted planted(rows, 80, 16, 16, noise);
      EXPECT_EQ(entries(search_mask(planted.scores, {Pattern::kShflBw, 16, 0.8})), planted.keep)
          << rows << " rows, noise " << noise;
    }
  }
}

TEST(Search, GroupsOnInformationAtLowSparsity) {
  for (const int64_t kept : {50, 70}) {
    const Planted planted(64, 100, 16, kept, 1);
    const double sparsity = static_cast<double>(100 - kept) / 100;
    for (const Search search : kSearches) {
      EXPECT_EQ(entries(search_mask(planted.scores, {Pattern::kShflBw, 16, sparsity, search})),
                planted.keep);
    }
  }
}

TEST(Search, DoesNotDependOnTheScaleOfTheScores) {
  const Tensor scores = gaussian_scores({64, 48});
  const MaskSpec spec{Pattern::kShflBw, 8, 0.75};
  for (const int exponent : {-80, 120}) {
    const Tensor scaled = scores.clone();
    for (int64_t i = 0; i < scaled.size(); ++i) {
      scaled.data()[i] = std::ldexp(scores.data()[i], exponent);
    }
    EXPECT_EQ(search_mask(scaled, spec), search_mask(scores, spec));
  }
}

TEST(Search, DependsOnTheSeedButNotOnTheThreads) {
  const Tensor scores = gaussian_scores({400, 32});  // Tall enough to be shared among threads.
  set_thread_count(1);
  const Mask alone = search_mask(scores, {Pattern::kShflBw, 4, 0.8});
  EXPECT_NE(search_mask(scores, {Pattern::kShflBw, 4, 0.8, Search::kRefined, 1}), alone);
  set_thread_count(3);
  EXPECT_EQ(search_mask(scores, {Pattern::kShflBw, 4, 0.8}), alone);
  set_thread_count(0);
}

TEST(Search, APreviousMaskIsAFixedPointOfItsOwnProjection) {
  for (const Search search : kSearches) {
    const Tensor scores = gaussian_scores({100, 70});
    const Mask first = search_mask(scores, {Pattern::kShflBw, 16, 0.8, search});
    const std::vector<uint8_t> keep = entries(first);
    for (int64_t i = 0; i < scores.size(); ++i) scores.data()[i] *= keep[i] != 0 ? 1.F : 0.01F;
    EXPECT_EQ(search_mask(scores, {Pattern::kShflBw, 16, 0.8, search, 9}, &first), first);
  }
}

TEST(Search, NeverKeepsLessThanThePreviousMask) {
  const Tensor scores = gaussian_scores({96, 64});
  Mask mask = search_mask(scores, {Pattern::kShflBw, 16, 0.8});
  for (uint64_t seed = 1; seed < 5; ++seed) {
    const Mask next =
        search_mask(scores, {Pattern::kShflBw, 16, 0.8, Search::kRefined, seed}, &mask);
    EXPECT_GE(kept_share(scores, next), kept_share(scores, mask));
    mask = next;
  }
}

}  // namespace
}  // namespace shflbw
