// Reconstruction of one weight from its statistics, against autograd and planted answers.

#include <cmath>
#include <numeric>

#include <gmock/gmock.h>

#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/linear.h>
#include <shflbw/prune/allocation.h>
#include <shflbw/prune/reconstruct.h>

#include "support/compare.h"
#include "support/files.h"
#include "toy_training.h"

namespace shflbw {
namespace {

using test::correlated_input;
using ::testing::DoubleNear;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

constexpr double kHardlyAnyDamping = 1e-7;

/// inputs * weight^T + bias, by the layer that training uses.
class PlainLayer {
 public:
  explicit PlainLayer(const Tensor& weight, const Tensor& bias = {})
      : layer_(weight.dim(1), weight.dim(0), bias.defined()) {
    layer_.initialize(1);
    this->weight().value().copy_from(weight);
    if (bias.defined()) this->bias().value().copy_from(bias);
  }

  Variable operator()(const Tensor& inputs) { return layer_.forward(inputs); }
  const Variable& weight() const { return layer_.parameters().at(0).item->variable(); }
  const Variable& bias() const { return layer_.parameters().at(1).item->variable(); }

 private:
  Linear layer_;
};

LayerStatistics statistics_for(const Tensor& weight, const Tensor& inputs, const Tensor& wanted) {
  LayerStatistics statistics(weight.dim(0), weight.dim(1));
  const Tensor drift = add(wanted, PlainLayer(weight)(inputs), 1, -1).value();
  const int64_t half = inputs.dim(0) / 2;
  statistics.add({inputs.slice(0, half), drift.slice(0, half)});
  statistics.add({inputs.slice(half, inputs.dim(0)), drift.slice(half, inputs.dim(0))});
  return statistics;
}

float length_of(const Tensor& tensor) {
  return std::sqrt(dot(tensor, tensor).value().item());
}

/// The lengths of the squared error's gradient at the kept weights, and at the bias if there is
/// one.
std::pair<float, float> error_gradients(PlainLayer layer, const Mask& mask, const Tensor& inputs,
                                        const Tensor& wanted, bool has_bias) {
  const Variable error = add(layer(inputs), wanted, 1, -1);
  dot(error, error).backward();
  zero_pruned(layer.weight().grad(), mask.expand());
  return {length_of(layer.weight().grad()), has_bias ? length_of(layer.bias().grad()) : 0};
}

TEST(Reconstruct, LeavesNoGradientOnWhatItKeeps) {
  // The last group is short, and the widest case spans several blocks of the factorisation.
  const std::vector<std::pair<MaskSpec, int64_t>> cases = {
      {{Pattern::kShflBw, 4, 0.3}, 300},      {{Pattern::kShflBw, 4, 0.8}, 37},
      {{Pattern::kVector, 4, 0.5}, 37},       {{Pattern::kBlock, 4, 0.5}, 36},
      {{Pattern::kUnstructured, 1, 0.7}, 37}, {{Pattern::kTwoOfFour, 1, 0.5}, 36}};
  for (const auto& [spec, columns] : cases) {
    for (const bool has_bias : {false, true}) {
      SCOPED_TRACE(::testing::Message() << to_string(spec.pattern) << columns << has_bias);
      Random random(columns);
      const Tensor weight = random.normal_tensor({11, columns});
      const Tensor inputs = random.uniform_tensor({4 * columns, columns}, -1, 1.2);
      const Tensor wanted =
          add(PlainLayer(weight)(inputs), random.uniform_tensor({4 * columns, 11}, 0, 3)).value();
      const Reconstruction fitted = reconstruct(weight, statistics_for(weight, inputs, wanted),
                                                spec, {kHardlyAnyDamping, has_bias});
      EXPECT_GE(fitted.mask.sparsity(), spec.sparsity);
      EXPECT_LT(fitted.mask.sparsity(), spec.sparsity + 0.05);
      const Tensor masked = fitted.weight.clone();
      zero_pruned(masked, fitted.mask.expand());
      EXPECT_TRUE(test::identical(fitted.weight, masked));
      EXPECT_EQ(length_of(fitted.bias_change) > 0, has_bias);

      masked.copy_from(weight);
      zero_pruned(masked, fitted.mask.expand());
      const auto before = error_gradients(PlainLayer(masked, Tensor::zeros({11})), fitted.mask,
                                          inputs, wanted, has_bias);
      const auto after = error_gradients(PlainLayer(fitted.weight, fitted.bias_change), fitted.mask,
                                         inputs, wanted, has_bias);
      EXPECT_LT(after.first, 2e-3 * before.first);
      EXPECT_LE(after.second, 2e-3 * before.second);
    }
  }
}

TEST(Reconstruct, FindsAPlantedLayerThatTheGivenWeightHides) {
  // Every fourth row shares its columns. Only the wanted outputs tell of that.
  Random random(1);
  const Tensor planted = random.uniform_tensor({16, 32}, 1, 2);
  for (int64_t i = 0; i < planted.size(); ++i) {
    if (i / 32 % 4 != i % 32 / 8) planted.data()[i] = 0;
  }
  const Tensor bias = random.normal_tensor({16});
  const Tensor weight = random.normal_tensor({16, 32});
  const Tensor inputs = correlated_input({500, 32}, 2);
  const Reconstruction fitted =
      reconstruct(weight, statistics_for(weight, inputs, PlainLayer(planted, bias)(inputs).value()),
                  {Pattern::kShflBw, 4, 0.75}, {kHardlyAnyDamping});
  EXPECT_TRUE(test::near(fitted.weight, planted, 5e-3));
  EXPECT_TRUE(test::near(fitted.bias_change, bias, 5e-3));
}

TEST(Reconstruct, RemovesALargeWeightThatAnotherCanStandInFor) {
  // Columns 0 and 1 carry the same input, and column 3 a constant.
  const Tensor inputs = Random(1).normal_tensor({200, 4});
  for (int64_t row = 0; row < 200; ++row) {
    inputs.data()[4 * row + 1] = inputs.data()[4 * row];
    inputs.data()[4 * row + 3] = 2;
  }
  LayerStatistics statistics(1, 4);
  statistics.add({inputs});
  const Reconstruction fitted = reconstruct(Tensor::from<float>({5, 4, 1, 7}, {1, 4}), statistics,
                                            {Pattern::kUnstructured, 1, 0.5}, {1e-4});
  EXPECT_TRUE(test::near(fitted.weight, Tensor::from<float>({9, 0, 1, 0}, {1, 4}), 1e-3));
  EXPECT_NEAR(fitted.bias_change.item(), 14, 1e-2);
}

TEST(Reconstruct, KeepsOneOfManyColumnsThatStandInForEachOther) {
  // Row 0 sums 40 copies of one input, and row 1 sums 40 inputs that differ.
  const Tensor inputs = Random(1).normal_tensor({400, 80});
  for (int64_t row = 0; row < 400; ++row) {
    fill(inputs.reshape({-1}).slice(80 * row, 80 * row + 40), inputs.data()[80 * row]);
  }
  const Tensor weight = Tensor::zeros({160});
  fill(weight.slice(0, 40), 1);
  fill(weight.slice(120, 160), 1);
  LayerStatistics statistics(2, 80);
  statistics.add({inputs});
  const Reconstruction fitted =
      reconstruct(weight.reshape({2, 80}), statistics, {Pattern::kUnstructured, 1, 0.75}, {1e-4});
  EXPECT_NEAR(std::ranges::max(fitted.weight.slice(0, 1).to_vector<float>()), 40, 0.1);
}

TEST(Reconstruct, GivesItsBudgetToTheImportantOutputs) {
  const Tensor weight = Random(1).uniform_tensor({8, 16}, 1, 2);
  LayerStatistics statistics(8, 16);
  statistics.add({Random(2).normal_tensor({200, 16})});
  statistics.importance = {1, 1e3, 1, 1e3, 1, 1e3, 1, 1e3};
  const auto keep = reconstruct(weight, statistics, {Pattern::kShflBw, 4, 0.5})
                        .mask.expand()
                        .to_vector<uint8_t>();
  for (size_t i = 0; i < keep.size(); ++i) EXPECT_EQ(keep[i], i / 16 % 2) << i;
}

TEST(Reconstruct, CopesWithInputsThatSayLittle) {
  const Tensor weight = Random(1).normal_tensor({8, 40});
  const Tensor constant = Tensor::empty({50, 40});
  fill(constant, 1e3);
  for (const Tensor& inputs : {Tensor::zeros({50, 40}), constant, correlated_input({1, 40}, 1)}) {
    LayerStatistics statistics(8, 40);
    statistics.add({inputs});
    const Reconstruction fitted = reconstruct(weight, statistics, {Pattern::kShflBw, 4, 0.5});
    EXPECT_EQ(fitted.mask.sparsity(), 0.5);
    EXPECT_TRUE(test::near(PlainLayer(fitted.weight, fitted.bias_change)(inputs).value(),
                           PlainLayer(weight)(inputs).value(), 1e-4));
  }
}

TEST(Reconstruct, RefusesNumbersThatAreNotFinite) {
  const Tensor inputs = Random(1).normal_tensor({20, 8});
  inputs.data()[5] = NAN;
  LayerStatistics statistics(4, 8);
  statistics.add({inputs});
  EXPECT_THAT(test::input_error([&] {
                reconstruct(Random(2).normal_tensor({4, 8}), statistics, {.sparsity = 0.5});
              }),
              HasSubstr("NaN"));
}

TEST(ErrorCurve, RisesAndForetellsTheMeasuredError) {
  const Tensor weight = Random(1).normal_tensor({16, 48});
  const Tensor inputs = correlated_input({400, 48}, 2);
  LayerStatistics statistics(16, 48);
  statistics.add({inputs});
  const ErrorCurve curve =
      error_curve(weight, statistics, {Pattern::kShflBw, 4, 0.6}, 0.1, {kHardlyAnyDamping});
  EXPECT_NEAR(curve.points.back().density, 0.1, 0.01);
  for (size_t i = 1; i < curve.points.size(); ++i) {
    EXPECT_LT(curve.points[i].density, curve.points[i - 1].density);
    EXPECT_GT(curve.points[i].error, curve.points[i - 1].error);
  }
  const Variable error = add(PlainLayer(curve.example.weight, curve.example.bias_change)(inputs),
                             PlainLayer(weight)(inputs), 1, -1);
  EXPECT_NEAR(curve.example_error / (dot(error, error).value().item() / 400), 1, 1e-2);
}

TEST(Reconstruct, IsTheSameAtAnyScaleOrOffsetOfAnInput) {
  const auto outputs_after_cut = [](float factor, float offset) {
    const Tensor weight = Random(1).normal_tensor({16, 24});
    const Tensor inputs = correlated_input({600, 24}, 2);
    for (int64_t row = 0; row < 600; ++row) inputs.data()[24 * row] *= factor;
    for (int64_t row = 0; row < 16; ++row) weight.data()[24 * row] /= factor;
    const Tensor shifted = inputs.clone();
    for (int64_t i = 0; i < shifted.size(); ++i) shifted.data()[i] += offset;
    LayerStatistics statistics(16, 24);
    statistics.add({shifted});
    const Tensor fitted = reconstruct(weight, statistics, {Pattern::kShflBw, 4, 0.5}).weight;
    return PlainLayer(fitted)(inputs).value();
  };
  EXPECT_TRUE(test::near(outputs_after_cut(1000, 0), outputs_after_cut(1, 0), 1e-3));
  EXPECT_TRUE(test::near(outputs_after_cut(1, 100), outputs_after_cut(1, 0), 1e-3));
}

TEST(LayerStatistics, CountsARowOfWeightTwoAsTwoRows) {
  const Tensor inputs = correlated_input({40, 8}, 1);
  const Tensor drift = Random(2).normal_tensor({40, 3});
  LayerStatistics repeated(3, 8);
  repeated.add({inputs, drift});
  repeated.add({inputs.slice(0, 10), drift.slice(0, 10)});
  const Tensor weights = Tensor::empty({40});
  fill(weights, 1);
  fill(weights.slice(0, 10), 2);
  LayerStatistics weighted(3, 8);
  weighted.add({inputs, drift, weights});
  for (const bool centred : {false, true}) {
    EXPECT_TRUE(test::near(weighted.input_products(centred), repeated.input_products(centred)));
    EXPECT_TRUE(test::near(weighted.drift_products(centred), repeated.drift_products(centred)));
  }
}

auto about(double density) {
  return DoubleNear(density, 1e-12);
}

TEST(ShareByError, TakesTheTimeThatCostsLeast) {
  const std::vector<prune::PricedLayer> layers = {{100, {{1, 0}, {0.5, 1}, {0, 11}}},
                                                  {300, {{1, 0}, {0.5, 1.5}, {0.2, 91.5}}}};
  EXPECT_THAT(prune::share_by_error(layers, 0.7), ElementsAre(about(1), about(0.6)));
  EXPECT_THAT(prune::share_by_error(layers, 0.45), ElementsAre(about(0.3), about(0.5)));
  EXPECT_THAT(prune::share_by_error(layers, 0.01), ElementsAre(about(0), about(0.2)));
}

TEST(ShareByError, CutsNoLayerByTooLittleToPay) {
  // The first layer's first 10% are free, but they would only make it slower.
  const std::vector<prune::PricedLayer> layers = {{100, {{1, 0}, {0.9, 0}, {0.5, 50}}},
                                                  {100, {{1, 0}, {0.4, 1}}}};
  EXPECT_THAT(prune::share_by_error(layers, 0.75), ElementsAre(about(1), about(0.5)));
  // The second cannot give all of 65 multiply-adds, so it gives less and the first enough to pay.
  EXPECT_THAT(
      prune::share_by_error(layers, 0.675),
      ElementsAre(about(1 - prune::kBreakEvenSparsity), about(0.35 + prune::kBreakEvenSparsity)));
}

}  // namespace
}  // namespace shflbw
