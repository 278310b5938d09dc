#include <algorithm>
#include <cmath>
#include <numeric>

#include <gtest/gtest.h>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/conv2d.h>
#include <shflbw/layers/lstm.h>
#include <shflbw/layers/state.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/reconstruct.h>
#include <shflbw/prune/schedule.h>
#include <shflbw/prune/search.h>

#include "support/compare.h"
#include "toy_training.h"

namespace shflbw {
namespace {

using test::correlated_input;
using Forward = std::function<Variable(const Tensor&)>;

void cut_once(Module& model, const PruneConfig& prune, std::function<Variable(int64_t)> loss) {
  Optimizer optimizer({}, model.learned_variables());
  make_schedule(OneShotConfig{}, prune, {model, optimizer, 0, std::move(loss)})->begin();
}

/// The squared change that a cut makes to the output for an input that it has not seen.
float error_after_cut(Module& model, const Forward& forward, const Shape& input, bool refit) {
  for (const Named<Weight>& weight : model.weights()) weight.item->clear_mask();
  model.initialize(1);
  const Tensor unseen = correlated_input(input, 100);
  const Tensor dense = forward(unseen).value();
  cut_once(model, {.vector = 8, .refit = refit, .calibration_batches = 8}, [&](int64_t batch) {
    const Variable output = forward(correlated_input(input, batch));
    return dot(output, output);
  });
  const Variable change = add(forward(unseen), dense, 1, -1);
  return dot(change, change).value().item();
}

TEST(Refit, AgreesWithAWorkedExample) {
  // The inputs' mean products are (4, 2; 2, 4), so each adds (100 + 36) / 2 on average. Column 1 is
  // pruned. With r = damping * 68 / 5^2 = 2, column 0 gains 3 * 2 / (4 + r).
  LayerStatistics statistics(1, 2);
  statistics.add(
      {Tensor::from<float>({2, 2, 2, 2, 2, 2, 2, -2, -2, -2, -2, -2, -2, -2, -2, 2}, {8, 2})});
  const Mask mask{Pattern::kUnstructured, 1, 2, 1, {0}, {1, 0}};
  const Tensor fitted = refit(Tensor::from<float>({5, 3}, {1, 2}), statistics, mask, 50.0 / 68);
  EXPECT_TRUE(test::near(fitted, Tensor::from<float>({6, 0}, {1, 2})));
}

TEST(Refit, LeavesNoGradientOnTheKeptWeightsOfALayersOwnError) {
  // Autograd through the real convolution checks the patches, their order and the solver at once.
  const ConvGeometry geometry{3, 2, 2, 1};
  for (const bool convolution : {false, true}) {
    Weight weight(convolution ? Shape{11, 5, 3, 2} : Shape{11, 30}, Init::normal(1),
                  Weight::Pruning::kByDefault,
                  convolution ? std::optional(geometry) : std::nullopt);
    weight.initialize(1);
    const Tensor input = correlated_input(convolution ? Shape{4, 7, 6, 5} : Shape{8, 9, 30}, 2);
    const Tensor dense = weight.apply(input).value();
    const Mask mask = search_mask(magnitude_scores(weight.value()), {Pattern::kShflBw, 4, 0.6});
    const prune::Patches patches(input, weight.convolution());
    std::vector<int64_t> positions(patches.count());
    std::iota(positions.begin(), positions.end(), 0);
    LayerStatistics statistics(11, 30);
    statistics.add({patches.at(positions)});
    const Tensor fitted = refit(weight.value(), statistics, mask, 1e-7);

    const auto gradient_size = [&] {
      weight.variable().clear_grad();
      const Variable error = add(weight.apply(input), dense, 1, -1);
      dot(error, error).backward();
      weight.mask_gradient();
      return std::sqrt(dot(weight.variable().grad(), weight.variable().grad()).value().item());
    };
    weight.set_mask(mask);
    const float before = gradient_size();
    weight.value().copy_from(fitted);
    EXPECT_LT(gradient_size(), 1e-4 * before);
  }
}

TEST(Refit, HelpsLinearConvolutionAndLstmLayersOnNewInputs) {
  const auto error_ratio = [](auto&& layer, const Shape& input) {
    const Forward forward = [&](const Tensor& x) { return layer.forward(x); };
    return error_after_cut(layer, forward, input, true) /
           error_after_cut(layer, forward, input, false);
  };
  EXPECT_LT(error_ratio(Linear(24, 16), {64, 24}), 0.3);
  EXPECT_LT(error_ratio(Conv2d(16, 16, {3, 3, 1, 1}), {2, 6, 6, 16}), 0.5);
  EXPECT_LT(error_ratio(Lstm(24, 16, Init::uniform(0.3), true), {8, 6, 24}), 0.3);
}

TEST(GradientScore, IsTheMagnitudeTimesTheRootMeanSquareGradient) {
  // The gradients are the inputs. Their root mean squares are (0.1, 2, 2.12, 2.5), so the scores
  // are (0.9, 2, 2.12, 1.25). A mean of the gradients or of their sizes would rank otherwise.
  Linear layer(4, 1, false);
  const Weight& weight = *layer.weights().front().item;
  weight.value().copy_from(Tensor::from<float>({9, 1, -1, 0.5}, {1, 4}));
  const std::vector<Tensor> inputs = {Tensor::from<float>({0.1, 2, 3, 2.5}, {1, 4}),
                                      Tensor::from<float>({0.1, 2, 0, 2.5}, {1, 4})};
  cut_once(layer,
           {.pattern = Pattern::kUnstructured, .score = Score::kGradient, .calibration_batches = 2},
           [&](int64_t batch) {
             return dot(layer.forward(inputs.at(batch)), Tensor::from<float>({1}, {1, 1}));
           });
  EXPECT_EQ(weight.value().to_vector(), (std::vector<float>{0, 0, -1, 0}));
  EXPECT_FALSE(weight.variable().grad().defined());
}

TEST(GradientScore, StarvesNoGateOfAnLstm) {
  Lstm layer(24, 16, Init::uniform(0.3));
  layer.initialize(1);
  cut_once(layer, {.vector = 4, .score = Score::kGradient}, [&](int64_t batch) {
    const Variable output = layer.forward(correlated_input({8, 3, 24}, batch));
    return dot(output, Random(batch).normal_tensor(output.shape()));
  });
  for (const Named<Weight>& weight : layer.weights()) {
    for (int64_t gate = 0; gate < 4; ++gate) {
      const auto keep = weight.item->keep().slice(16 * gate, 16 * gate + 16).to_vector<uint8_t>();
      EXPECT_GT(std::ranges::count(keep, 1), std::ssize(keep) / 8) << weight.name << gate;
    }
  }
}

/// Two batches through a convolution and its batch norm. The parameter is whether to refit.
class BatchNormAfterACut : public ::testing::TestWithParam<bool> {
 protected:
  static Tensor input(int64_t batch) { return correlated_input({2, 3, 3, 4}, batch); }

  TensorMap cut(PruneConfig prune) {
    prune.vector = 4;
    prune.calibration_batches = 2;
    model.initialize(1);
    cut_once(model, prune, [&](int64_t batch) {
      return dot(model.conv.forward(input(batch)), Random(batch).normal_tensor({2, 3, 3, 8}));
    });
    return state_of(model).tensors;
  }

  struct Network : Module {
    Conv2d& conv = add_child<Conv2d>("conv", 4, 8, ConvGeometry{});
    Network() { conv.follow_with(add_child<BatchNorm2d>("bn", 8)); }
  } model;
};

TEST_P(BatchNormAfterACut, HasTheStatisticsOfThePrunedProduct) {
  const TensorMap state = cut({.score = Score::kGradient, .refit = GetParam()});
  std::vector<float> means(8);
  std::vector<float> variances(8);
  for (int64_t batch = 0; batch < 2; ++batch) {
    const auto product = model.weights().front().item->apply(input(batch)).value().to_vector();
    std::vector<float> own(8);
    for (size_t i = 0; i < product.size(); ++i) own[i % 8] += product[i] / 18;
    for (size_t i = 0; i < product.size(); ++i) {
      means[i % 8] += product[i] / 18 / 2;
      variances[i % 8] += (product[i] - own[i % 8]) * (product[i] - own[i % 8]) / 17 / 2;
    }
  }
  EXPECT_TRUE(test::near(state.at("bn.running_mean"), Tensor::from(means)));
  EXPECT_TRUE(test::near(state.at("bn.running_var"), Tensor::from(variances)));
}

INSTANTIATE_TEST_SUITE_P(Refit, BatchNormAfterACut, ::testing::Bool());

}  // namespace
}  // namespace shflbw
