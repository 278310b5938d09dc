#include <cmath>

#include <gtest/gtest.h>

#include <shflbw/data/metrics/top_k.h>

namespace shflbw {
namespace {

TEST(TopK, CountsLabelsAmongTheLargestLogits) {
  const Tensor logits = Tensor::from<float>({1, 3, 2, 1, 3, 2, 1, 3, 2}, {3, 3});
  const Tensor labels = Tensor::from<int32_t>({0, 1, 2});
  EXPECT_EQ(count_top_k(logits, labels, 1), 1);
  EXPECT_EQ(count_top_k(logits, labels, 2), 2);
  EXPECT_EQ(count_top_k(logits, labels, 5), 3);
}

TEST(TopK, GivesNoCreditForTiesOrNan) {
  const Tensor labels = Tensor::from<int32_t>({0, 1});
  EXPECT_EQ(count_top_k(Tensor::zeros({2, 2}), labels, 1), 1);
  EXPECT_EQ(count_top_k(Tensor::from<float>({NAN, 0, NAN, 1}, {2, 2}), labels, 2), 0);
}

TEST(TopK, RanksSoftmaxProbabilities) {
  const std::vector<float> logits = {100, 100 + std::log(5.0F), 100 + std::log(2.0F)};
  const auto classes = likeliest_classes(logits, 2);
  ASSERT_EQ(classes.size(), 2);
  EXPECT_EQ(classes[0].label, 1);
  EXPECT_NEAR(classes[0].probability, 5.0 / 8, 1e-5);
  EXPECT_EQ(classes[1].label, 2);
  EXPECT_NEAR(classes[1].probability, 2.0 / 8, 1e-5);
  EXPECT_EQ(likeliest_classes(logits, 5).size(), 3);
}

}  // namespace
}  // namespace shflbw
