#include <gtest/gtest.h>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/embedding.h>
#include <shflbw/layers/linear.h>

#include "support/compare.h"

namespace shflbw {
namespace {

class TiedLanguageModel final : public Module {
 public:
  TiedLanguageModel() {
    const auto table = std::make_shared<Weight>(Shape{5, 3}, Init::normal(1));
    add_child<Embedding>("embed", table);
    add_child<Linear>("head.out", table, Init::constant(0));
  }
};

TEST(Module, ListsATiedWeightOnceWithItsAlias) {
  const TiedLanguageModel model;
  ASSERT_EQ(model.weights().size(), 1U);
  EXPECT_EQ(model.weights()[0].name, "embed.weight");
  EXPECT_EQ(model.weights()[0].aliases, std::vector<std::string>{"head.out.weight"});
  EXPECT_EQ(model.parameters().back().name, "head.out.bias");
  EXPECT_EQ(model.learned_count(), 20);
}

TEST(Weight, GoesFromDenseToMaskedToPackedAndBack) {
  Linear layer(2, 3);
  layer.initialize(1);
  Weight& weight = *layer.weights()[0].item;
  EXPECT_EQ(weight.state(), Weight::State::kDense);

  weight.set_mask({Pattern::kShflBw, 3, 2, 8, {2, 0, 1, -1, -1, -1, -1, -1}, {0, 1}});
  EXPECT_EQ(weight.state(), Weight::State::kMasked);
  const Tensor input = Random(2).normal_tensor({4, 2});
  const LayerEpilogue epilogue{.activation = Activation::kGelu,
                               .residual = Random(3).normal_tensor({4, 3})};
  const Variable output = layer.forward(input, epilogue);
  dot(output, output).backward();
  weight.mask_gradient();
  for (const Tensor& masked : {weight.value(), weight.variable().grad()}) {
    for (int64_t i = 0; i < masked.size(); ++i) EXPECT_EQ(masked.data()[i] == 0, i % 2 == 0);
  }

  for (const Kernels kernels : {Kernels::kSparse, Kernels::kDense, Kernels::kAuto}) {
    layer.pack(kernels);
    EXPECT_EQ(weight.state(), Weight::State::kPacked);
    EXPECT_TRUE(test::near(layer.forward(input, epilogue).value(), output.value()));
  }
  layer.set_training(true);
  EXPECT_EQ(weight.state(), Weight::State::kMasked);
}

TEST(Linear, KeepsItsOwnBiasWhenASharedWeightIsPacked) {
  const auto weight = std::make_shared<Weight>(Shape{3, 2}, Init::uniform(1));
  Linear first(weight, Init::uniform(1));
  Linear second(weight, Init::uniform(1));
  first.initialize(1);
  second.initialize(2);
  const Tensor input = Random(3).normal_tensor({4, 2});
  const Tensor from_first = first.forward(input).value();
  const Tensor from_second = second.forward(input).value();
  ASSERT_FALSE(test::near(from_first, from_second));

  first.pack(Kernels::kDense);
  second.pack(Kernels::kDense);
  EXPECT_TRUE(test::near(first.forward(input).value(), from_first));
  EXPECT_TRUE(test::near(second.forward(input).value(), from_second));
  const Tensor residual = Random(4).normal_tensor({4, 3});
  const Tensor packed = first.forward(input, {Activation::kRelu, residual}).value();
  first.set_training(true);
  EXPECT_TRUE(test::near(packed, first.forward(input, Fused{Activation::kRelu, residual}).value()));
}

TEST(Weight, RefusesAMalformedMask) {
  Weight weight({3, 2}, Init::constant(0));
  for (const Mask& mask : {Mask{Pattern::kShflBw, 3, 2, 2, {2, 0, 1}, {0, 1, 1, 0}},
                           Mask{Pattern::kShflBw, 3, 2, 2, {2, 0, 1, -1}, {0, 1}},
                           Mask{Pattern::kShflBw, 3, 2, 2, {2, 0, 3, -1}, {0, 1, 1, 0}},
                           Mask{Pattern::kShflBw, 3, 2, 0}}) {
    EXPECT_THROW(weight.set_mask(mask), std::invalid_argument);
  }
  EXPECT_EQ(weight.state(), Weight::State::kDense);
}

TEST(Weight, IsKeptAsF16OnRequestUnlessAValueWouldOverflow) {
  Linear layer(1, 2, false);
  Weight& weight = *layer.weights()[0].item;
  weight.set_storage(DType::kF16);
  const auto packed = [&](const std::vector<float>& values) {
    weight.value().copy_from(Tensor::from(values, {2, 1}));
    layer.pack(Kernels::kSparse);
    return layer.forward(Tensor::from(std::vector{1.F}, {1, 1})).value().to_vector();
  };
  EXPECT_EQ(packed({2049, 3}), (std::vector<float>{2048, 3}));
  EXPECT_EQ(packed({2049, 1e5}), (std::vector<float>{2049, 1e5}));
}

}  // namespace
}  // namespace shflbw
