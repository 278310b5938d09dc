#include <shflbw/core/ops/in_place.h>

#include "support/compare.h"
#include "support/each_isa.h"
#include "support/random_gradients.h"

namespace shflbw {
namespace {

class SparseTraining : public test::EachIsa {
 protected:
  void expect_masked_dense_gradients(const test::Layer& layer, std::initializer_list<int> threads) {
    const Tensor output_grad = test::draw_values(cases, layer.output_shape());
    const test::LayerGradients expected = test::expected_gradients(layer, output_grad);
    const auto kernel = test::training_kernel(layer);
    for (const int count : threads) {
      SCOPED_TRACE(::testing::Message()
                   << "input " << to_string(layer.input.shape()) << ", M = " << layer.weight.rows
                   << ", V = " << layer.weight.vector << ", threads " << count);
      set_thread_count(count);
      const test::LayerGradients found = test::gradients_on(*kernel, layer, output_grad);
      ASSERT_TRUE(test::near(found.input, expected.input));
      ASSERT_TRUE(test::near(found.weight, expected.weight));
    }
  }
};

INSTANTIATE_TEST_SUITE_P(EveryIsa, SparseTraining, test::EachIsa::all(), test::EachIsa::name);

TEST_P(SparseTraining, LinearGradientsEqualMaskedDense) {
  for (int trial = 0; trial < 100 && !HasFailure(); ++trial)
    expect_masked_dense_gradients(test::random_linear(cases), {1});
}

TEST_P(SparseTraining, ConvolutionGradientsEqualMaskedDense) {
  for (int trial = 0; trial < 150 && !HasFailure(); ++trial)
    expect_masked_dense_gradients(test::random_convolution(cases), {1});
}

TEST_P(SparseTraining, ThreadsDivideTokensAndStripsOfWideLayers) {
  for (const int64_t tokens : {3, 20, 101})
    expect_masked_dense_gradients(test::random_layer(cases, 150, {tokens, 1100}), {1, 2, 7});
  expect_masked_dense_gradients(test::random_layer(cases, 150, {2, 5, 5, 130}, {{3, 3, 1, 1}}),
                                {1, 2, 7});
  // Several runs of staged images, of which the last is shorter.
  expect_masked_dense_gradients(test::random_layer(cases, 40, {11, 25, 23, 5}, {{3, 3, 2, 1}}),
                                {1, 2, 7});
  expect_masked_dense_gradients(test::random_layer(cases, 70, {35, 14, 14, 9}, {{1, 1, 2, 0}}),
                                {1, 3});
}

TEST_P(SparseTraining, EitherGradientAloneAddsToWhatIsThere) {
  for (int trial = 0; trial < 20; ++trial) {
    const test::Layer layer =
        trial % 2 == 0 ? test::random_linear(cases) : test::random_convolution(cases);
    const Tensor output_grad = test::draw_values(cases, layer.output_shape());
    const test::LayerGradients expected = test::expected_gradients(layer, output_grad);
    const auto kernel = test::training_kernel(layer);
    const Tensor input_grad = expected.input.clone();
    const Tensor values_grad = kernel->kept_of(expected.weight);
    kernel->backward({{}, output_grad.data(), layer.weight.rows, {input_grad, true}});
    kernel->backward(
        {layer.input.plain(), output_grad.data(), layer.weight.rows, {}, {values_grad, true}});
    scale(input_grad, 0.5F);
    scale(values_grad, 0.5F);
    ASSERT_TRUE(test::near(input_grad, expected.input));
    // In the kernel's own order, so that its padding is compared too.
    ASSERT_TRUE(test::near(values_grad, kernel->kept_of(expected.weight)));
  }
}

TEST_P(SparseTraining, TheForwardPassReadsTheValuesWhereTheyLie) {
  for (int trial = 0; trial < 20; ++trial) {
    test::Layer layer =
        trial % 2 == 0 ? test::random_linear(cases) : test::random_convolution(cases);
    const auto kernel = test::training_kernel(layer);
    ASSERT_TRUE(test::identical(kernel->whole_of(kernel->values()), layer.weight.to_dense()));
    scale(kernel->values(), -2);
    for (float& value : layer.weight.values) value *= -2;
    ASSERT_TRUE(test::near(kernel->forward(layer.input, layer.spec.bias, layer.epilogue).plain(),
                           layer.expected()));
  }
}

TEST_P(SparseTraining, NoTokensGiveAGradientOfZeros) {
  test::Layer layer = test::random_layer(cases, 40, {1, 30});
  layer.input = Tensor::empty({0, 30});
  EXPECT_TRUE(test::identical(
      test::gradients_on(*test::training_kernel(layer), layer, Tensor::empty({0, 40})).weight,
      Tensor::zeros({40, 30})));
}

}  // namespace
}  // namespace shflbw
