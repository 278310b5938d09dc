// Every op's backward pass against central differences, on every instruction set.

#include <functional>

#include <gtest/gtest.h>

#include <shflbw/core/ops/additive_attention.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/batch_norm.h>
#include <shflbw/core/ops/convolution.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/layer_norm.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/lstm.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/core/ops/taught_loss.h>
#include <shflbw/core/random.h>
#include <shflbw/kernels/cpu/isa.h>

#include "support/compare.h"

namespace shflbw {
namespace {

using Inputs = std::vector<Variable>;
using Op = std::function<Variable(const Inputs&)>;

constexpr float kNudge = 4e-3F;

Tensor ints(const std::vector<int32_t>& values) {
  return Tensor::from(values);
}

/// Distinct values in (-1, 1) that avoid 0, so that a nudge crosses no kink of ReLU or of a
/// maximum.
Tensor spread_values(const Shape& shape, Random& random) {
  std::vector<float> values(element_count(shape));
  const int64_t even_count = round_up(std::ssize(values), 2);
  for (size_t i = 0; i < values.size(); ++i) {
    values[i] = static_cast<float>(2 * i + 1) / static_cast<float>(even_count) - 1;
  }
  random.shuffle(values);
  return Tensor::from(values, shape);
}

Tensor numerical_gradient(const std::function<double()>& loss, const Tensor& input) {
  const NoGrad no_grad;
  Tensor gradient = Tensor::empty_like(input);
  for (int64_t i = 0; i < input.size(); ++i) {
    const float original = input.data()[i];
    input.data()[i] = original + kNudge;
    const double above = loss();
    input.data()[i] = original - kNudge;
    gradient.data()[i] = static_cast<float>((above - loss()) / (2 * kNudge));
    input.data()[i] = original;
  }
  return gradient;
}

class Gradient : public ::testing::TestWithParam<cpu::Isa> {
 protected:
  Gradient() { cpu::set_isa(GetParam()); }
  ~Gradient() override { cpu::set_isa(cpu::supported_isas().back()); }

  static void check(const std::vector<Shape>& shapes, const Op& op) {
    Random random(11);
    Inputs inputs;
    for (const Shape& shape : shapes)
      inputs.push_back(Variable::leaf(spread_values(shape, random)));
    const Variable output = op(inputs);
    const Tensor direction = random.normal_tensor(output.shape());
    // Twice, so that accumulating into a gradient is checked as well as creating it.
    dot(output, direction).backward(0.25F);
    dot(op(inputs), direction).backward(0.75F);
    const auto loss = [&] {
      const Tensor values = op(inputs).value();
      double total = 0;
      for (int64_t i = 0; i < values.size(); ++i) {
        total += static_cast<double>(values.data()[i]) * direction.data()[i];
      }
      return total;
    };
    for (size_t i = 0; i < inputs.size(); ++i) {
      EXPECT_TRUE(test::near(inputs[i].grad(), numerical_gradient(loss, inputs[i].value()), 2e-3))
          << "input " << i;
    }
  }
};

TEST_P(Gradient, AddAndDot) {
  check({{3, 7}, {3, 7}}, [](const Inputs& x) { return add(x[0], x[1], 2, -0.5F); });
  check({{3, 7}}, [](const Inputs& x) { return add(add(x[0], x[0]), x[0]); });
  check({{21}, {21}}, [](const Inputs& x) { return dot(x[0], x[1]); });
}

TEST_P(Gradient, Activations) {
  for (const auto kind : {Activation::kRelu, Activation::kGelu, Activation::kSwish}) {
    check({{2, 19}}, [&](const Inputs& x) { return activate(add(x[0], x[0], 2, 2), kind); });
  }
}

TEST_P(Gradient, Dropout) {
  check({{37}, {37}}, [](const Inputs& x) {
    dropout_random() = Random(4);
    return dropout(dropout(x[0], 0.2F), 0.3F, x[1]);
  });
}

TEST_P(Gradient, Linear) {
  check({{2, 3, 5}, {19, 5}, {19}}, [](const Inputs& x) { return linear(x[0], x[1], x[2]); });
}

TEST_P(Gradient, Convolution) {
  for (const ConvGeometry geometry : {ConvGeometry{3, 3, 1, 1}, {3, 2, 2, 1}, {1, 1, 2, 0}}) {
    check({{2, 5, 4, 3}, {4, 3, geometry.kernel_height, geometry.kernel_width}},
          [&](const Inputs& x) { return conv2d(x[0], x[1], geometry); });
  }
}

TEST_P(Gradient, Pooling) {
  check({{2, 5, 4, 3}}, [](const Inputs& x) { return max_pool(x[0], {3, 3, 2, 1}); });
  check({{2, 3, 2, 5}}, [](const Inputs& x) { return global_average_pool(x[0]); });
  check({{2, 5, 4, 2}}, [](const Inputs& x) { return subsample_and_pad(x[0], 2, 4); });
}

TEST_P(Gradient, BatchNorm) {
  for (const bool training : {true, false}) {
    for (const bool relu : {true, false}) {
      check({{2, 2, 2, 3}, {3}, {3}, {2, 2, 2, 3}}, [&](const Inputs& x) {
        const BatchNormState state{x[1], x[2], Tensor::from<float>({0.1F, -0.2F, 0.3F}),
                                   Tensor::from<float>({0.5F, 1, 2})};
        return batch_norm(x[0], state, training, relu, relu ? x[3] : add(x[3], x[3]));
      });
    }
  }
}

TEST_P(Gradient, LayerNorm) {
  check({{3, 19}, {19}, {19}}, [](const Inputs& x) { return layer_norm(x[0], x[1], x[2]); });
}

TEST_P(Gradient, Losses) {
  const Tensor labels = ints({18, -1, 0});
  const Tensor teacher = Random(2).normal_tensor({3, 19}, 2);
  check({{3, 19}}, [&](const Inputs& x) { return cross_entropy(x[0], labels); });
  check({{3, 19}}, [&](const Inputs& x) { return cross_entropy(x[0], labels, 0.2F); });
  check({{3, 19}}, [&](const Inputs& x) { return distillation_loss(x[0], teacher, labels, 1.5F); });
  // The sum is a temporary, which the gradient overwrites.
  check({{3, 19}}, [&](const Inputs& x) {
    return taught_loss(add(x[0], x[0]), labels, 0.2F, {teacher, 1.5F, 0.7F});
  });
}

TEST_P(Gradient, Indexing) {
  check({{2, 6}}, [](const Inputs& x) { return reshape(x[0], {3, -1}); });
  check({{2, 3}, {2, 17}}, [](const Inputs& x) { return concatenate(x[0], x[1]); });
  const Tensor positions = Random(2).normal_tensor({2, 35});
  check({{3, 35}}, [&](const Inputs& x) {
    return embedding(x[0], ints({2, 0, 2, 2}).reshape({2, 2}), 1.5F, positions);
  });
}

TEST_P(Gradient, Attention) {
  for (const bool causal : {false, true}) {
    check({{2, 3, 6}, {2, 5, 6}, {2, 5, 6}}, [&](const Inputs& x) {
      return attend(masked_softmax(attention_scores(x[0], x[1], 2), ints({5, 2}), causal), x[2]);
    });
  }
}

TEST_P(Gradient, AdditiveAttention) {
  check({{2, 3, 5}, {2, 4, 5}, {5}, {1}},
        [](const Inputs& x) { return additive_scores(x[0], x[1], with_norm(x[2], x[3])); });
}

TEST_P(Gradient, Lstm) {
  for (const bool reverse : {false, true}) {
    check({{2, 4, 12}, {12, 3}}, [&](const Inputs& x) {
      const auto product = [&](const Tensor& hidden) {
        return linear(hidden, x[1].value()).value();
      };
      return lstm(x[0], x[1], product, {.lengths = ints({4, 2}), .reverse = reverse});
    });
  }
}

INSTANTIATE_TEST_SUITE_P(Isas, Gradient, ::testing::ValuesIn(cpu::supported_isas()),
                         [](const auto& isa) { return std::string(to_string(isa.param)); });

}  // namespace
}  // namespace shflbw
