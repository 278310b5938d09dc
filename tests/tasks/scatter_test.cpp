// When timings are too scattered to trust, on made-up samples.

#include <gtest/gtest.h>

#include <shflbw/tasks/speed/scatter.h>
#include <shflbw/train/report/results.h>

namespace shflbw {
namespace {

TEST(Scatter, JitterAndAFewOutliersAreTrusted) {
  EXPECT_FALSE(are_scattered({1}));
  EXPECT_FALSE(are_scattered({1.0, 1.1, 1.3}));
  EXPECT_FALSE(are_scattered({1.0, 9.0, 1.1, 1.0, 1.2}));
  EXPECT_FALSE(are_scattered({0.5, 1, 1, 1, 1, 1, 1, 1, 1, 30, 40}));
}

TEST(Scatter, SamplesThatOftenWaitedAreNot) {
  EXPECT_TRUE(are_scattered({1, 1, 4}));
  EXPECT_TRUE(are_scattered({1, 5, 1, 5, 1, 5, 1, 1}));
  // Most waited, so they agree with each other and the median is wrong.
  EXPECT_TRUE(are_scattered({1, 1, 5, 5, 5, 5, 5, 5, 5, 5, 5}));
}

TEST(Scatter, EitherSideMarksTheResults) {
  const std::vector<double> steady = {1, 1, 1};
  const std::vector<double> busy = {1, 4, 9};
  EXPECT_TRUE(Timing::of(steady, busy).is_scattered);
  const Mask mask{Pattern::kVector, 1, 1, 1, {0}, {1}};
  RunResults results{.dense_bytes = 1, .layers = {{.mask = &mask}}};
  for (const bool is_busy : {false, true}) {
    const Timing time = Timing::of(is_busy ? busy : steady, steady);
    results.speed = ModelSpeed{.pruned_layers = time, .whole_model = Timing::of(steady, steady)};
    EXPECT_EQ(headline_text(results).find("too scattered") != std::string::npos, is_busy);
    EXPECT_EQ(summary_json(results).dump().find("\"scattered\": true") != std::string::npos,
              is_busy);
  }
}

}  // namespace
}  // namespace shflbw
