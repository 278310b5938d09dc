// What ranks exchange, with threads for ranks so that each can be looked into.

#include <gtest/gtest.h>

#include <shflbw/core/gradient_listener.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/linear.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/train/loop/gradient_exchange.h>

#include "support/compare.h"
#include "support/thread_ranks.h"

namespace shflbw {
namespace {

/// Its first layer runs twice and its last never.
class Chain final : public Module {
 public:
  explicit Chain(int64_t width)
      : first_(add_child<Linear>("first", width, width)),
        middle_(add_child<Linear>("middle", width, width)),
        statistic_(add_parameter("mean", {2}, {}, Parameter::Role::kStatistic)) {
    add_child<Linear>("unused", width, 8);
    initialize(1);
  }

  Variable loss(const Tensor& rows) {
    const Variable y = first_.forward(middle_.forward(first_.forward(rows)));
    return dot(y, y);
  }
  const Tensor& statistic() const { return statistic_.value(); }

 private:
  Linear& first_;
  Linear& middle_;
  Parameter& statistic_;
};

TEST(GradientListener, HearsOfALeafOnceAndBeforeEarlierLayersRun) {
  Chain chain(4);
  const auto weights = chain.weights();
  std::vector<Tensor> heard;
  Tensor first_when_middle_was_done;
  const GradientListener listener([&](const Tensor& gradient) {
    if (gradient.rank() == 1) return;
    if (heard.empty()) first_when_middle_was_done = weights[0].item->variable().grad().clone();
    heard.push_back(gradient.clone());
  });
  chain.loss(Random(1).normal_tensor({3, 4})).backward();
  ASSERT_EQ(heard.size(), 2);
  EXPECT_TRUE(test::identical(heard[0], weights[1].item->variable().grad()));
  EXPECT_TRUE(test::identical(heard[1], weights[0].item->variable().grad()));
  EXPECT_FALSE(test::near(first_when_middle_was_done, heard[1]));
}

TEST(GradientExchange, UnequalAndEmptyPartsGiveTheWholeBatchsGradient) {
  constexpr int64_t kWidth = 512;  // Weights travel alone, and biases in a bucket.
  const Tensor rows = Random(1).normal_tensor({4, kWidth});
  Chain whole(kWidth);
  whole.loss(rows).backward(0.25F);
  const std::vector<int64_t> bounds = {0, 3, 3, 4};
  test::on_thread_ranks(3, [&](Ranks& ranks) {
    Chain chain(kWidth);
    GradientExchange exchange(chain, ranks);
    const Tensor part = rows.slice(bounds[ranks.rank()], bounds[ranks.rank() + 1]);
    fill(chain.statistic(), static_cast<float>(4 * (ranks.rank() + 1)));
    if (part.size() > 0) exchange.backward(chain.loss(part), 0.25F);
    exchange.finish(static_cast<float>(part.dim(0)) / 4);

    EXPECT_EQ(chain.statistic().to_vector(), std::vector<float>(2, 6));
    const auto expected = whole.learned_variables();
    const auto found = chain.learned_variables();
    for (size_t i = 0; i < found.size(); ++i) {
      const auto& [name, variable] = found[i];
      EXPECT_TRUE(name.starts_with("unused")
                      ? !variable.grad().defined()
                      : test::near(variable.grad(), expected[i].second.grad()))
          << name;
    }
  });
}

/// The masks of a cut of the layers "first" (all equal), "middle" (random) and "unused" (all zero).
std::vector<Mask> masks_of_a_cut(Ranks& ranks) {
  Chain chain(24);
  const auto weights = chain.weights();
  fill(weights[0].item->value(), 0.5F);
  fill(weights[2].item->value(), 0);
  Optimizer optimizer({}, chain.learned_variables());
  make_schedule(OneShotConfig{}, {.vector = 4, .sparsity = 0.75}, {chain, optimizer}, ranks)
      ->begin();
  return {*weights[0].item->mask(), *weights[1].item->mask(), *weights[2].item->mask()};
}

TEST(SharedSearch, EveryRankEndsWithTheMasksOfOneProcess) {
  const std::vector<Mask> expected = masks_of_a_cut(single_process());
  for (const Mask& mask : expected) EXPECT_EQ(mask.sparsity(), 0.75);
  for (const int count : {2, 3, 4}) {
    test::on_thread_ranks(count,
                          [&](Ranks& ranks) { EXPECT_TRUE(masks_of_a_cut(ranks) == expected); });
  }
}

TEST(SharedSearch, LayersAreDealtBySize) {
  EXPECT_EQ(assign_jobs({1, 4, 2, 1}, 2), (std::vector{1, 0, 1, 1}));
}

}  // namespace
}  // namespace shflbw
