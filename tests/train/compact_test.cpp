// Steps on compact weights, against the same steps on masked dense ones.

#include <gtest/gtest.h>

#include <shflbw/core/ops/loss.h>
#include <shflbw/models/gnmt.h>
#include <shflbw/models/resnet.h>
#include <shflbw/models/transformer.h>
#include <shflbw/tasks/speed/layer_timing.h>
#include <shflbw/train/loop/gradient_exchange.h>
#include <shflbw/train/loop/update.h>

#include "support/compare.h"

namespace shflbw {
namespace {

/// A small network at 80% sparsity, with its optimizer and one batch.
class MaskedTraining {
 public:
  MaskedTraining(const std::string& kind, const OptimizerConfig& config) {
    Random random(3);
    if (kind == "resnet") {
      const auto resnet = std::make_shared<ResNet>(ResNetConfig{
          .depths = {1, 1}, .widths = {32, 40}, .stem = ResNetConfig::Stem::kSmall, .classes = 3});
      loss_ = [resnet, images = random.normal_tensor({3, 7, 6, 3})] {
        return cross_entropy(resnet->forward(images), Tensor::from(std::vector{0, 2, 1}));
      };
      network = resnet;
    } else {
      const std::shared_ptr<Seq2Seq> text =
          kind == "gnmt" ? make_gnmt({.vocabulary = 19, .width = 40, .dropout = 0})
                         : make_transformer({19, 19, 40, 72, 2, 1, 1});
      loss_ = [text, batch = TokenBatch::from({{4, 5, 6, 7, 8}, {9, 10}, {11, 12, 13}})] {
        dropout_random() = Random(5);
        return cross_entropy(text->forward(batch, batch), batch.ids);
      };
      network = text;
    }
    network->initialize(1);
    weights = network->weights();
    for (const Named<Weight>& weight : weights) {
      const Tensor matrix = as_matrix(weight.item->value());
      weight.item->set_mask(
          random_bench_mask(matrix.dim(0), matrix.dim(1), {.sparsity = 0.8, .vector = 16}, random));
    }
    optimizer.emplace(config, network->learned_variables());
  }

  /// Over two batches. Returns the gradient's norm.
  double step() {
    for (int batch = 0; batch < 2; ++batch) loss_().backward(0.5F);
    Schedule plain(1);
    return update_weights({.learning_rate = 0.01, .clip_norm = 1}, weights, *optimizer, plain);
  }

  /// The parameters and the optimizer's state, as a checkpoint holds them.
  TensorMap state() {
    expand_weights(weights, *optimizer);
    TensorMap all = optimizer->state();
    all.erase("steps");
    for (const auto& parameter : network->parameters())
      all[parameter.name] = parameter.item->value();
    return all;
  }

  std::shared_ptr<Module> network;
  std::vector<Named<Weight>> weights;
  std::optional<Optimizer> optimizer;

 private:
  std::function<Variable()> loss_;
};

class CompactWeights : public ::testing::TestWithParam<std::string> {};

INSTANTIATE_TEST_SUITE_P(Models, CompactWeights, ::testing::Values("resnet", "transformer", "gnmt"),
                         [](const auto& model) { return model.param; });

TEST_P(CompactWeights, TrainAsMaskedDenseOnesDo) {
  for (const auto kind : {OptimizerConfig::Kind::kSgd, OptimizerConfig::Kind::kAdamW}) {
    // A large epsilon keeps Adam from blowing up the rounding of gradients that are zero.
    const OptimizerConfig config{
        .kind = kind, .weight_decay = 0.5, .decay_vectors = false, .epsilon = 1e-3};
    MaskedTraining dense(GetParam(), config);
    MaskedTraining sparse(GetParam(), config);
    for (int step = 0; step < 4; ++step) {
      // The first step leaves moments to carry over.
      if (step == 1) {
        ASSERT_GE(compact_weights(sparse.weights, *sparse.optimizer), 6);
      }
      const double norm = dense.step();
      EXPECT_NEAR(sparse.step(), norm, 1e-4 * norm);
    }
    const TensorMap found = sparse.state();
    for (const auto& [name, tensor] : dense.state())
      EXPECT_TRUE(test::near(found.at(name), tensor, 2e-5)) << name;
  }
}

TEST_P(CompactWeights, ExpandingThemBetweenStepsChangesNoBit) {
  const OptimizerConfig config{.kind = OptimizerConfig::Kind::kAdam};
  MaskedTraining unbroken(GetParam(), config);
  MaskedTraining broken(GetParam(), config);
  compact_weights(unbroken.weights, *unbroken.optimizer);
  for (int step = 0; step < 3; ++step) {
    compact_weights(broken.weights, *broken.optimizer);
    EXPECT_EQ(broken.step(), unbroken.step());
    expand_weights(broken.weights, *broken.optimizer);
  }
  const TensorMap found = broken.state();
  for (const auto& [name, tensor] : unbroken.state())
    EXPECT_TRUE(test::identical(found.at(name), tensor)) << name;
}

TEST(CompactWeight, HoldsAndExchangesLittleButItsKeptValues) {
  MaskedTraining training("gnmt", {.kind = OptimizerConfig::Kind::kAdam});
  const int64_t whole_bytes = exchanged_bytes(*training.network);
  compact_weights(training.weights, *training.optimizer);
  training.step();
  EXPECT_LT(exchanged_bytes(*training.network), whole_bytes * 3 / 10);
  int64_t moment_bytes = 0;
  for (const auto& [name, tensor] : training.optimizer->state()) moment_bytes += tensor.bytes();
  EXPECT_LT(moment_bytes, 2 * whole_bytes * 3 / 10);

  EXPECT_FALSE(training.weights.front().item->is_compact()) << "the embedding reads its rows";
  Weight& weight = *training.weights.at(1).item;
  EXPECT_THROW(weight.value().to_vector(), std::invalid_argument);
  EXPECT_THROW(weight.clear_mask(), std::invalid_argument);
  EXPECT_THROW(weight.pack(Kernels::kSparse, {}), std::invalid_argument);
}

TEST(CompactWeight, PaysOnlyIfSparseAndLargeEnough) {
  const auto pays = [](int64_t side, double sparsity, int64_t vector) {
    Random random(1);
    Weight weight({side, side}, Init::constant(1));
    weight.initialize(1);
    weight.set_mask(
        random_bench_mask(side, side, {.sparsity = sparsity, .vector = vector}, random));
    return weight.pays_to_compact();
  };
  EXPECT_TRUE(pays(256, 0.3, 32));
  EXPECT_FALSE(pays(256, 0.1, 32));
  EXPECT_TRUE(pays(256, 0.5, 8));
  EXPECT_FALSE(pays(256, 0.5, 4));
  EXPECT_TRUE(pays(32, 0.75, 32));
  EXPECT_FALSE(pays(16, 0.9, 16));
}

}  // namespace
}  // namespace shflbw
