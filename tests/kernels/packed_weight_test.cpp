// The kernels' own interface, with threads and memory that are not the engine's.

#include <numeric>
#include <thread>

#include <gtest/gtest.h>

#include <shflbw/core/sparse/cpu_kernel.h>
#include <shflbw/kernels/cpu/attention.h>
#include <shflbw/kernels/cpu/int8/byte_matrix.h>

#include "support/compare.h"
#include "support/each_isa.h"
#include "support/int8_layers.h"

namespace shflbw::cpu {
namespace {

/// A new thread for each part.
class Spawner final : public Executor {
 public:
  explicit Spawner(int count) : count_(count) {}
  int threads() const override { return count_; }
  void run(int parts, Work work, const void* job) const override {
    std::vector<std::jthread> running;
    for (int part = parts - 1; part >= 0; --part) running.emplace_back(work, job, part);
  }

 private:
  int count_;
};

Activations view(const Tensor& tensor) {
  return {tensor.raw(), tensor.shape(), tensor.layout()};
}

/// Runs a product into its own layout or the plain one, and returns the plain result.
Tensor result_of(const PackedWeight& weight, Product product, bool keeps_layout,
                 const Context& context) {
  const Shape shape = weight.shape().output_shape(product.input.shape);
  const HeldActivations output = make_activations(
      shape, keeps_layout ? weight.own_layout(product.input, product.activation) : Layout{},
      context);
  product.output = output;
  weight.multiply(product, context);
  Tensor plain = Tensor::empty(shape);
  convert(output, view(plain), context);
  return plain;
}

Tensor exact_norm(const Tensor& values, const Normalization& norm) {
  Tensor result = values.clone();
  const int64_t width = values.dim(-1);
  for (float* token = result.data(); token != result.data() + result.size(); token += width) {
    const double mean = std::accumulate(token, token + width, 0.) / static_cast<double>(width);
    double variance = 0;
    for (int64_t c = 0; c < width; ++c)
      variance += std::pow(token[c] - mean, 2) / static_cast<double>(width);
    for (int64_t c = 0; c < width; ++c)
      token[c] = static_cast<float>(
          (token[c] - mean) / std::sqrt(variance + norm.epsilon) * norm.gain[c] + norm.bias[c]);
  }
  return result;
}

Tensor exact_attention(const Tensor& projections, int64_t heads, float scale, const Tensor& mask) {
  const int64_t length = projections.dim(1);
  const int64_t width = projections.dim(2) / 3;
  const int64_t head_width = width / heads;
  Tensor output = Tensor::zeros({projections.dim(0), length, width});
  for (int64_t index = 0; index < output.rows() * heads; ++index) {
    const int64_t token = index / heads;
    const int64_t head = index % heads;
    const float* first =
        projections.data() + token / length * length * 3 * width + head * head_width;
    const float* query = first + token % length * 3 * width;
    const float* added =
        !mask.defined()
            ? nullptr
            : mask.data() +
                  ((token / length % mask.dim(0) * mask.dim(1) + head % mask.dim(1)) * mask.dim(2) +
                   token % length % mask.dim(2)) *
                      length;
    std::vector<double> weights(length);
    for (int64_t key = 0; key < length; ++key) {
      const double score =
          std::inner_product(query, query + head_width, first + (3 * key + 1) * width, 0.);
      weights[key] = std::exp(scale * score + (added != nullptr ? added[key] : 0));
    }
    const double total = std::accumulate(weights.begin(), weights.end(), 0.);
    float* result = output.data() + index * head_width;
    for (int64_t key = 0; key < length; ++key) {
      for (int64_t c = 0; c < head_width; ++c)
        result[c] += static_cast<float>(weights[key] / total * first[(3 * key + 2) * width + c]);
    }
  }
  return output;
}

class Kernels : public test::EachIsa {
 protected:
  Spawner executor{3};
  Workspace workspace;
  Context context{executor, workspace};
};

INSTANTIATE_TEST_SUITE_P(EveryIsa, Kernels, test::EachIsa::all(), test::EachIsa::name);

TEST_P(Kernels, ThreadsShareAWeightOverInputsOfManySizes) {
  for (const DType storage : {DType::kF32, DType::kI8}) {
    test::Layer layer = test::random_layer(cases, 70, {1, 3, 3, 9}, ConvGeometry{3, 3, 2, 1});
    layer.spec.storage = storage;
    layer.spec.range = {-4, 4};
    const auto weight = pack_weight(layer.weight, layer.spec);
    std::vector<Tensor> inputs;
    std::vector<Tensor> expected;
    for (int64_t side = 3; side < 30; side += 4) {
      inputs.push_back(test::draw_values(cases, {1 + side % 3, side, side + 1, 9}));
      expected.push_back(result_of(*weight, {view(inputs.back())}, true, context));
    }
    std::array<std::jthread, 4> callers;
    for (size_t caller = 0; caller < callers.size(); ++caller) {
      callers.at(caller) = std::jthread([&, caller] {
        Workspace own;
        for (size_t call = caller; call < caller + 20; ++call) {
          const size_t i = call % inputs.size();
          EXPECT_TRUE(test::identical(result_of(*weight, {view(inputs[i])}, true, {executor, own}),
                                      expected[i]));
        }
      });
    }
  }
}

TEST_P(Kernels, ANormFollowsTheResidualWithTheSameBitsInEveryLayout) {
  for (int trial = 0; trial < 40; ++trial) {
    test::Layer layer =
        trial % 8 < 6 ? test::random_linear(cases) : test::random_layer(cases, 300, {70, 500});
    if (trial % 2 == 0) layer = test::as_int8(layer, cases);
    const std::vector<float> gain = test::draw_values(cases, {layer.weight.rows}).to_vector();
    const std::vector<float> bias = test::draw_values(cases, {layer.weight.rows}).to_vector();
    const Normalization norm{gain, bias, 0.01F};
    const auto weight = pack_weight(layer.weight, layer.spec);
    const Product product{
        view(layer.input), {}, layer.epilogue.activation, view(layer.epilogue.residual), norm};
    const Tensor plain = result_of(*weight, product, false, context);
    ASSERT_TRUE(test::near(plain, exact_norm(layer.expected(), norm), 1e-4));

    Tensor sums = result_of(*weight, {product.input, {}, product.activation, product.residual},
                            false, context);
    const HeldActivations panels = as_layout(view(sums), simd_for(GetParam()).layout(), context);
    normalize(panels, norm, panels, context);
    normalize(view(sums), norm, view(sums), context);
    const Tensor from_panels = Tensor::empty_like(sums);
    convert(panels, view(from_panels), context);
    ASSERT_TRUE(test::identical(from_panels, sums));
    ASSERT_TRUE(test::near(result_of(*weight, product, true, context), plain, 1e-5));
  }
}

TEST_P(Kernels, AFeedForwardBlockHandsOnBytesWithoutChangingItsResult) {
  for (const int64_t tokens : {13, 64, 200}) {
    test::Layer expand = test::random_layer(cases, 400, {tokens, 90});
    test::Layer contract = test::random_layer(cases, 90, {tokens, 400});
    expand.spec.storage = contract.spec.storage = DType::kI8;
    expand.spec.feeds_int8 = true;
    for (int channel = 0; channel < 400; ++channel)
      contract.spec.tuning.input.push_back(0.5F + static_cast<float>(channel % 3));
    expand.spec.tuning.output = contract.spec.tuning.input;
    for (const int threads : {1, 5}) {
      set_thread_count(threads);
      const Tensor bytes = expand.sparse()->apply(expand.input, {Activation::kGelu, {}, true});
      ASSERT_TRUE(bytes.layout().is_in_bytes());
      const Tensor plain = expand.sparse()->apply(expand.input, {Activation::kGelu});
      EXPECT_TRUE(test::identical(contract.sparse()->apply(bytes, {}),
                                  contract.sparse()->apply(plain, {})));
    }
  }
}

TEST_P(Kernels, AnyGroupMayBeShort) {
  const std::vector<int32_t> rows = {2, -1, -1, 0, 3, 1};
  const std::vector<int32_t> offsets = {0, 1, 3};
  const std::vector<int32_t> columns = {1, 0, 2};
  const std::vector<float> values = {7, 0, 0, 1, 2, 3, -1, -2, -3};
  const SparsePattern pattern{4, 3, 3, rows, offsets, columns};
  for (const int64_t tokens : {1, 40}) {
    const Tensor input = Tensor::zeros({tokens, 3});
    std::ranges::copy(std::array{255.F, 51.F, 0.F}, input.data());
    for (const auto& weight : {pack_floats(pattern, values, DType::kF32, {}),
                               pack_bytes(pattern, round_weight(pattern, values).view(), {})}) {
      EXPECT_TRUE(test::near(result_of(*weight, {view(input)}, false, context).slice(0, 1),
                             Tensor::from<float>({255, 765, 357, 510}, {1, 4})));
    }
  }
}

TEST_P(Kernels, AttentionMatchesItsDefinitionUnderEveryKindOfMask) {
  for (int trial = 0; trial < 40; ++trial) {
    const int64_t batch = 1 + cases.below(3);
    const int64_t length = 1 + cases.below(trial % 2 == 0 ? 20 : 90);
    const int64_t heads = 1 + cases.below(3);
    const Tensor plain =
        test::draw_values(cases, {batch, length, 3 * heads * (1 + cases.below(20))});
    const auto one_or = [&](int64_t extent) { return cases.below(2) == 0 ? 1 : extent; };
    Tensor mask;
    if (trial % 4 > 0)
      mask = test::draw_values(cases, {one_or(batch), one_or(heads), one_or(length), length});
    for (int64_t at = 1; at < mask.size(); at += 3) {
      if (at % length > 0) mask.data()[at] = -INFINITY;
    }
    const Tensor projections = trial % 3 == 0 ? plain : test::in_int8_panels(plain);
    const Tensor expected = exact_attention(plain, heads, 0.3F, mask);
    const HeldActivations output =
        make_activations(expected.shape(), projections.layout(), context);
    attend({view(projections), heads, 0.3F, {mask.data(), mask.shape()}, output}, context);
    const Tensor found = Tensor::empty_like(expected);
    convert(output, view(found), context);
    ASSERT_TRUE(test::near(found, expected))
        << shflbw::to_string(plain.shape()) << ", " << heads << " heads";
  }
}

TEST_P(Kernels, AQueryWithNoKeyGivesZeros) {
  const Tensor projections = test::draw_values(cases, {1, 5, 12});
  const std::vector<float> mask(5, -INFINITY);
  const Tensor found = test::draw_values(cases, {1, 5, 4});
  attend({view(projections), 2, 1, {mask.data(), {1, 1, 1, 5}}, view(found)}, context);
  EXPECT_EQ(found.to_vector(), std::vector<float>(20));
}

TEST(PackedWeight, RefusesWhatIsNoPattern) {
  using Ints = std::vector<int32_t>;
  const auto pack = [](const Ints& rows, const Ints& offsets, const Ints& columns, size_t values) {
    pack_floats({3, 4, 2, rows, offsets, columns}, std::vector<float>(values), DType::kF32, {});
  };
  EXPECT_NO_THROW(pack({0, 1, 2, -1}, {0, 1, 2}, {3, 0}, 4));
  for (const Ints& rows :
       {Ints{0, 1, 1, -1}, {0, 1, 3, -1}, {0, 1, -1, 2}, {0, 1, 2}, {0, 1, -1, -1}})
    EXPECT_THROW(pack(rows, {0, 1, 2}, {3, 0}, 4), std::invalid_argument);
  for (const Ints& offsets : {Ints{0, 2, 2}, {0, 3, 2}, {1, 1, 2}, {0, 1, 1}, {0, 2}, {}})
    EXPECT_THROW(pack({0, 1, 2, -1}, offsets, {3, 0}, 4), std::invalid_argument);
  EXPECT_THROW(pack({0, 1, 2, -1}, {0, 1, 2}, {4, 0}, 4), std::invalid_argument);
  EXPECT_THROW(pack({0, 1, 2, -1}, {0, 1, 2}, {3, 0}, 3), std::invalid_argument);

  const DensePattern dense(1, 2);
  const std::vector<float> scales = {1};
  EXPECT_NO_THROW(pack_bytes(dense.view(), {std::vector<int8_t>{64, 64}, scales}, {}));
  EXPECT_THROW(pack_bytes(dense.view(), {std::vector<int8_t>{64, 65}, scales}, {}),
               std::invalid_argument);
}

TEST(ByteMatrix, PacksStoredBytesAsTheyAreAtAnyDepth) {
  const DensePattern dense(2, 10);
  std::vector<int8_t> bytes(20);
  std::iota(bytes.begin(), bytes.end(), 1);
  const std::vector<float> scales = {0.3F, 7};
  for (const int depth : {4, 8, 64}) {
    const ByteMatrix matrix(dense.view(), {bytes, scales, {}, true}, {}, dense.view().column_ids,
                            depth);
    const ByteStrip& strip = matrix.strips().at(0);
    ASSERT_EQ(strip.columns.steps, ceil_div(10, depth));
    for (int row = 0; row < 2; ++row) {
      EXPECT_EQ(matrix.scales()[row], scales[row]);
      for (int k = 0; k < strip.columns.steps * depth; ++k)
        ASSERT_EQ(strip.values[(k / depth * strip.padded_rows + row) * depth + k % depth],
                  k < 10 ? bytes[row * 10 + k] : 0);
    }
  }
}

}  // namespace
}  // namespace shflbw::cpu
