// Reconstruction and the compute allocation on whole models.

#include <gmock/gmock.h>

#include <shflbw/core/error.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/chain.h>
#include <shflbw/layers/conv2d.h>
#include <shflbw/layers/lstm.h>
#include <shflbw/layers/state.h>
#include <shflbw/prune/stop_check.h>

#include "support/compare.h"
#include "support/files.h"
#include "toy_training.h"

namespace shflbw {
namespace {

using test::correlated_input;
using ::testing::Contains;
using ::testing::HasSubstr;

constexpr int64_t kBatches = 16;
const PruneConfig kRefit{.vector = 4, .refit = true, .calibration_batches = kBatches};
const PruneConfig kReconstruct{
    .vector = 4, .calibration_batches = kBatches, .method = PruneMethod::kReconstruct};

class Subject : public Module {
 public:
  /// Logits [N, C], from inputs that the seed chooses.
  virtual Variable on_batch(uint64_t seed) = 0;

  /// Returns the lines of the log.
  std::vector<std::string> cut(const PruneConfig& prune, std::function<void()> workload = {}) {
    std::vector<std::string> notes;
    Optimizer optimizer({}, learned_variables());
    const auto loss = [this](int64_t batch) {
      const Variable logits = on_batch(batch);
      return dot(logits, logits);
    };
    make_schedule(
        OneShotConfig{}, prune,
        {*this, optimizer, 0, loss, [&](const std::string& line) { notes.push_back(line); },
         [this](int64_t batch) {
           return CalibrationBatch{[this, batch] { return on_batch(batch); }};
         },
         std::move(workload)})
        ->begin();
    return notes;
  }

  double density(size_t layer) const { return 1 - weights().at(layer).item->mask()->sparsity(); }
};

Variable as_rows(const Variable& x) {
  return reshape(x, {x.value().rows(), x.shape().back()});
}

/// A residual block on images, and a strided convolution that has neither a bias nor a norm.
class Convolutions final : public Subject {
 public:
  Convolutions() {
    first_.follow_with(add_child<BatchNorm2d>("first_norm", 16));
    second_.follow_with(add_child<BatchNorm2d>("second_norm", 16));
    initialize(1);
    for (const Named<Parameter>& parameter : parameters()) {
      const Tensor& value = parameter.item->value();
      if (parameter.name.ends_with("norm.weight")) value.copy_from(Random(2).normal_tensor({16}));
    }
    const NoGrad no_grad;
    for (int batch = 0; batch < 60; ++batch) on_batch(batch);  // Settles the running statistics.
    set_training(false);
  }

  Variable on_batch(uint64_t seed) override {
    const Tensor x = correlated_input({16, 8, 8, 16}, seed);
    const Variable inner = first_.forward(x, {Activation::kRelu});
    return as_rows(
        last_.forward(second_.forward(inner, {.activation = Activation::kRelu, .residual = x})));
  }

 private:
  Conv2d& first_ = add_child<Conv2d>("first", 16, 16, ConvGeometry{3, 3, 1, 1});
  Conv2d& second_ = add_child<Conv2d>("second", 16, 16, ConvGeometry{3, 3, 1, 1});
  Conv2d& last_ = add_child<Conv2d>("last", 16, 16, ConvGeometry{3, 3, 2, 1});
};

class Recurrent final : public Subject {
 public:
  Recurrent() { initialize(1); }
  Variable on_batch(uint64_t seed) override {
    return as_rows(lstm_.forward(correlated_input({16, 6, 24}, seed)));
  }

 private:
  Lstm& lstm_ = add_child<Lstm>("lstm", 24, 16, Init::uniform(0.3), true);
};

/// The sum of two layers that are alike but for their names, beside one that never runs.
class Twins final : public Subject {
 public:
  Twins() { initialize(1); }
  Variable on_batch(uint64_t seed) override {
    return add(left.forward(Random(seed).normal_tensor({64, 32})),
               right.forward(Random(seed + 1000).normal_tensor({64, 32})), 1, right_factor);
  }

  Linear& left = add_child<Linear>("left", 32, 32);
  Linear& right = add_child<Linear>("right", 32, 32);
  Linear& idle = add_child<Linear>("idle", 32, 32);
  float right_factor = 1;
};

double relative_change(const Variable& after, const Tensor& before) {
  const Variable change = add(after, before, 1, -1);
  return dot(change, change).value().item() / dot(before, before).value().item();
}

/// On inputs that the cut has not seen.
template <class Network>
double change_by_cut(const PruneConfig& prune) {
  Network model;
  const Tensor dense = model.on_batch(100).value();
  model.cut(prune);
  return relative_change(model.on_batch(100), dense);
}

TEST(Layerwise, BeatsTheRefitOnConvolutionsAndLstms) {
  EXPECT_LT(change_by_cut<Convolutions>(kReconstruct), 0.5 * change_by_cut<Convolutions>(kRefit));
  EXPECT_LT(change_by_cut<Recurrent>(kReconstruct), 0.6 * change_by_cut<Recurrent>(kRefit));
}

TEST(Layerwise, ChangesNextToNothingIfNextToNothingIsCut) {
  PruneConfig prune = kReconstruct;
  prune.sparsity = 0.01;
  EXPECT_LT(change_by_cut<Convolutions>(prune), 1e-3);
  EXPECT_LT(change_by_cut<Recurrent>(prune), 1e-3);
}

TEST(Layerwise, LeavesBatchNormReadyForTrainingAndTheModelInItsMode) {
  Convolutions model;
  model.set_training(true);
  model.cut(kReconstruct);
  ASSERT_TRUE(model.is_training());
  for (const auto& [name, variable] : model.learned_variables()) {
    EXPECT_FALSE(variable.grad().defined()) << name;
  }
  model.set_training(false);
  const Tensor evaluated = model.on_batch(100).value();
  model.set_training(true);
  EXPECT_LT(relative_change(model.on_batch(100), evaluated), 0.01);
}

TEST(Layerwise, GivesADeadFilterNoHugeGain) {
  // The first layer's cut makes the second one's residual drift, which its dead filter must mend.
  class Network final : public Subject {
   public:
    Network() {
      second_.follow_with(add_child<BatchNorm2d>("norm", 16));
      initialize(1);
      scale(second_.weights().front().item->value().slice(0, 1), 1e-8F);
      set_training(false);
    }
    Variable on_batch(uint64_t seed) override {
      const Tensor x = correlated_input({8, 4, 4, 16}, seed);
      return as_rows(second_.forward(x, {.residual = first_.forward(x)}));
    }

   private:
    Conv2d& first_ = add_child<Conv2d>("first", 16, 16, ConvGeometry{});
    Conv2d& second_ = add_child<Conv2d>("second", 16, 16, ConvGeometry{});
  } model;
  model.cut(kReconstruct);
  const float gain = state_of(model).tensors.at("norm.weight").data()[0];
  EXPECT_GT(gain, 1e-3);
  EXPECT_LT(gain, 10);
}

TEST(Layerwise, SaysThatItCutsALayerThatNeverRunsByMagnitude) {
  Twins model;
  EXPECT_THAT(model.cut(kReconstruct), Contains(HasSubstr("'idle.weight' is cut by magnitude")));
  EXPECT_EQ(model.density(2), 0.25);
}

TEST(Layerwise, NamesALayerWhoseInputsAreNotFinite) {
  Twins model;
  model.right_factor = NAN;
  EXPECT_THAT(test::input_error([&] { model.cut(kReconstruct); }),
              HasSubstr(".weight': its values or gradients hold NaN"));
}

/// Residual layers, as a chain or as a plain loop.
class Deep final : public Subject {
 public:
  Deep(size_t depth, bool is_chain) : is_chain_(is_chain) {
    for (size_t i = 0; i < depth; ++i)
      layers_.push_back(&add_child<Linear>(std::to_string(i), 16, 16));
    initialize(1);
  }

  Variable on_batch(uint64_t seed) override {
    ++batches_made;
    const auto block = [this](size_t index, const Variable& x) {
      ++blocks_run;
      return layers_[index]->forward(x, {.activation = Activation::kRelu, .residual = x});
    };
    Variable x = correlated_input({32, 16}, seed);
    if (is_chain_) return run_chain(x, layers_.size(), block, this);
    for (size_t i = 0; i < layers_.size(); ++i) x = block(i, x);
    return x;
  }

  int batches_made = 0;
  int blocks_run = 0;

 private:
  bool is_chain_;
  std::vector<Linear*> layers_;
};

TEST(Layerwise, GetsTheSameBitsFromKeptInputsInLinearTime) {
  Deep shallow(3, true);
  Deep deep(12, true);
  Deep replayed(12, false);
  for (Deep* model : {&shallow, &deep, &replayed}) model->cut(kReconstruct);
  for (const auto& [name, tensor] : state_of(deep).tensors)
    EXPECT_TRUE(test::identical(tensor, state_of(replayed).tensors.at(name))) << name;
  EXPECT_EQ(deep.batches_made, shallow.batches_made);
  EXPECT_LT(deep.blocks_run, 5 * shallow.blocks_run);
}

TEST(Layerwise, StopsWhenAskedAndLeavesTheModelUsable) {
  for (const int polls : {1, 50, 400}) {
    Deep model(6, true);
    {
      const prune::StopCheck check([left = polls]() mutable {
        if (--left == 0) throw RunStopped("enough");
      });
      EXPECT_THROW(model.cut(kReconstruct), RunStopped);
    }
    const Variable output = model.on_batch(0);
    dot(output, output).backward();
    for (const auto& [name, variable] : model.learned_variables())
      EXPECT_TRUE(variable.grad().defined()) << name;
  }
}

TEST(Layerwise, FitsTheTokensThatThePredictionsNeed) {
  // Each example's first token has only the first 8 features, and the other 15 tokens the rest.
  class Network final : public Subject {
   public:
    Network() { initialize(1); }
    Variable on_batch(uint64_t seed) override {
      const Tensor x = Random(seed).normal_tensor({32, 16, 16});
      for (int64_t i = 0; i < x.size(); ++i) x.data()[i] *= (i % 256 < 16) == (i % 16 < 8) ? 1 : 0;
      const Tensor first_token = Tensor::zeros({16, 256});
      for (int64_t i = 0; i < 16; ++i) first_token.data()[257 * i] = 1;
      return linear(reshape(layer_.forward(x), {32, 256}), first_token, {});
    }

   private:
    Linear& layer_ = add_child<Linear>("layer", 16, 16, false);
  };
  PruneConfig prune = kReconstruct;
  prune.sparsity = 0.5;
  EXPECT_LT(change_by_cut<Network>(prune), 0.05);
}

PruneConfig by_compute() {
  PruneConfig prune = kReconstruct;
  prune.sparsity = 0.5;
  prune.allocation = Allocation::kCompute;
  return prune;
}

TEST(ComputeAllocation, SparesTheLayerThatMattersMore) {
  for (const PruneMethod method : {PruneMethod::kReconstruct, PruneMethod::kScore}) {
    Twins model;
    model.right_factor = 0.2F;
    PruneConfig prune = by_compute();
    prune.method = method;
    model.cut(prune);
    EXPECT_GT(model.density(0), 0.79);
    EXPECT_NEAR(model.density(0) + model.density(1), 1, 0.01);
    EXPECT_EQ(model.density(2), 0.5);
  }
}

TEST(ComputeAllocation, CutsDeeperWhereTheWorkloadRunsMoreOften) {
  Twins model;
  model.cut(by_compute(), [&] {
    model.left.forward(Tensor::zeros({9, 32}));
    model.right.forward(Tensor::zeros({1, 32}));
  });
  EXPECT_GT(model.density(1), 0.8);
  EXPECT_LE(0.9 * model.density(0) + 0.1 * model.density(1), 0.5);
  EXPECT_GT(0.9 * model.density(0) + 0.1 * model.density(1), 0.49);
}

TEST(ComputeAllocation, FindsTheZerosOfAModelThatWasPrunedBefore) {
  Twins model;
  model.cut({.pattern = Pattern::kVector, .vector = 4, .sparsity = 0.6});
  const Tensor before = model.on_batch(100).value();
  PruneConfig prune = by_compute();
  prune.pattern = Pattern::kVector;
  model.cut(prune);
  EXPECT_LT(relative_change(model.on_batch(100), before), 1e-6);
}

TEST(ComputeAllocation, KeepsToRulesAndTheFloor) {
  PruneConfig prune = by_compute();
  prune.min_density = 0.3;
  Twins floored;
  floored.right_factor = 0.01F;
  floored.cut(prune);
  EXPECT_GE(floored.density(1), 0.3);
  EXPECT_LT(floored.density(1), 0.33);

  prune.layers = {{"right", 0.25}};
  Twins ruled;
  ruled.cut(prune);
  EXPECT_NEAR(ruled.density(0), 0.5, 0.01);
  EXPECT_EQ(ruled.density(1), 0.75);
}

}  // namespace
}  // namespace shflbw
