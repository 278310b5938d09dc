// The search within a budget, on made-up scores.

#include <cmath>
#include <functional>
#include <limits>

#include <gmock/gmock.h>

#include <shflbw/core/random.h>
#include <shflbw/prune/reconstruction/prices.h>
#include <shflbw/prune/recovery/budget.h>

namespace shflbw::prune {
namespace {

using ::testing::HasSubstr;

std::vector<Trial> searched(const Budget& budget, const std::function<Trial(double)>& make) {
  std::vector<Trial> trials;
  while (const std::optional<double> sparsity = budget.next_sparsity(trials)) {
    for (const Trial& earlier : trials)
      EXPECT_EQ(*sparsity > earlier.sparsity, budget.allows(earlier)) << *sparsity;
    trials.push_back(make(*sparsity));
  }
  EXPECT_LE(std::ssize(trials), kMostTrials);
  return trials;
}

TEST(Budget, EndsNearTheDeepestCutThatIsAllowed) {
  const Budget budget{90, 1};
  for (int percent = 21; percent < 100; ++percent) {
    const double limit = percent / 100.0;
    const std::vector<Trial> trials = searched(budget, [&](double sparsity) {
      return Trial{sparsity, sparsity <= limit ? 90.0 : 80, 0, 2};
    });
    const double found = trials.at(budget.choice(trials).value()).sparsity;
    EXPECT_LE(found, limit);
    EXPECT_GE(found, limit - 0.1);
  }
}

TEST(Budget, SaysWhyTheModelStaysDense) {
  const Budget budget{90, 1};
  const auto verdict = [&](double score, double noise, double speedup) {
    const std::vector<Trial> trials =
        searched(budget, [&](double sparsity) { return Trial{sparsity, score, noise, speedup}; });
    EXPECT_FALSE(budget.choice(trials));
    return budget.describe(trials);
  };
  EXPECT_THAT(verdict(90, 0, 0.9), HasSubstr("No cut within a drop of 1 is faster"));
  EXPECT_THAT(verdict(80, 0, 2), HasSubstr("Allow a larger drop"));
  EXPECT_THAT(verdict(95, 1.5, 2), HasSubstr("Score on more examples"));
  EXPECT_THAT(verdict(std::numeric_limits<double>::quiet_NaN(), 0, 2), HasSubstr("stays dense"));
}

// Each example has a threshold beyond which its answer changes, for the worse three times in four.
TEST(Budget, MostlyHoldsOnNewDataThoughFewExamplesAreScored) {
  constexpr int kExamples = 500;
  constexpr int kSearches = 200;
  const auto changed_at = [](double sparsity) { return 0.2 * std::pow(sparsity, 3); };
  const Budget budget{90, 1};
  const auto share_beyond_budget = [&](bool allows_for_noise) {
    int beyond = 0;
    for (int seed = 0; seed < kSearches; ++seed) {
      const std::vector<Trial> trials = searched(budget, [&](double sparsity) {
        Random random(seed);
        double score = budget.dense_score;
        for (int example = 0; example < kExamples; ++example) {
          const bool changes = random.uniform() < changed_at(sparsity);
          const bool is_worse = random.uniform() < 0.75;
          if (changes) score += (is_worse ? -100.0 : 100.0) / kExamples;
        }
        const double noise = score_noise(budget.dense_score, changed_at(sparsity), kExamples);
        return Trial{sparsity, score, allows_for_noise ? noise : 0, 2};
      });
      const std::optional<size_t> chosen = budget.choice(trials);
      if (chosen && 50 * changed_at(trials[*chosen].sparsity) > budget.max_drop) ++beyond;
    }
    return beyond / static_cast<double>(kSearches);
  };
  EXPECT_LT(share_beyond_budget(true), 0.2);
  EXPECT_GT(share_beyond_budget(false), 2 * share_beyond_budget(true));
}

TEST(Prices, SurviveTheirTextExactly) {
  const Prices prices{{{3, {1e9 / 7, {{1, 0}, {1.0 / 3, 1e-30 / 3}}}}}};
  const PricedLayer read = Prices::from_json(prices.to_json(), "text").layers.at(3);
  EXPECT_EQ(read.multiply_adds, 1e9 / 7);
  EXPECT_EQ(read.curve.at(1).density, 1.0 / 3);
  EXPECT_EQ(read.curve.at(1).error, 1e-30 / 3);
}

}  // namespace
}  // namespace shflbw::prune
