#include <shflbw/core/backend.h>
#include <shflbw/core/ops/additive_attention.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/batch_norm.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/layer_norm.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/lstm.h>
#include <shflbw/core/ops/optimizer_steps.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/core/ops/pull.h>
#include <shflbw/core/ops/taught_loss.h>
#include <shflbw/core/ops/top_tokens.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/tasks/selftest/selftest.h>

namespace shflbw::selftest {
namespace {

using Inputs = std::vector<Variable>;
using Results = std::vector<Tensor>;

/// Whole numbers on the device of the inputs.
Tensor ids_like(const Inputs& x, const std::vector<int32_t>& values) {
  return Tensor::from(values).to(x[0].device());
}

/// Runs ops on random inputs. The sizes are no multiples of a warp or a SIMD vector, and some are
/// long enough for a whole block to share a row.
class OpRunner {
 public:
  OpRunner(Checks& checks, Device device, uint64_t seed)
      : checks_(checks), device_(device), seed_(seed) {}

  /// Compares the tensors that `op` returns.
  void values(const std::string& name, const std::vector<Shape>& shapes,
              const std::function<Results(const Inputs&)>& op, double tolerance = 1e-4) const {
    const auto compute = [&](Device device) {
      Random random(derive_seed(seed_, name));
      dropout_random() = Random(seed_);
      Inputs inputs;
      for (const Shape& shape : shapes) {
        inputs.push_back(Variable::leaf(random.normal_tensor(shape).to(device)));
      }
      return op(inputs);
    };
    checks_.run(name, tolerance, to_string(shapes[0]),
                [&] { return worst_error(compute(device_), on_reference(compute)); });
  }

  /// Compares the result of `op` and the gradients of all its inputs.
  void gradients(const std::string& name, const std::vector<Shape>& shapes,
                 const std::function<Variable(const Inputs&)>& op) const {
    values(name, shapes, [&](const Inputs& x) {
      const Variable y = op(x);
      dot(y, Random(seed_).normal_tensor(y.shape()).to(y.device())).backward();
      Results results = {y.value()};
      for (const Variable& input : x) results.push_back(input.grad());
      return results;
    });
  }

 private:
  Checks& checks_;
  Device device_;
  uint64_t seed_;
};

void check_elementwise(const OpRunner& run) {
  run.gradients("add", {{3, 301}, {3, 301}},
                [](const Inputs& x) { return add(x[0], x[1], 2, -1); });
  run.gradients("dot", {{9001}}, [](const Inputs& x) { return dot(x[0], x[0]); });
  for (const Activation kind : {Activation::kRelu, Activation::kGelu, Activation::kSwish}) {
    run.gradients("activate", {{2, 301}}, [&](const Inputs& x) { return activate(x[0], kind); });
  }
  run.gradients("dropout", {{301}, {301}},
                [](const Inputs& x) { return dropout(dropout(x[0], 0.2F), 0.3F, x[1]); });
  run.values("in-place updates", {{301}, {301}}, [](const Inputs& x) {
    const Tensor& target = x[0].value();
    add_product(target, x[1].value(), x[1].value(), 0.5F);
    add_scaled(target, x[1].value(), -2);
    scale(target.slice(1, 100), 3);
    fill(target.slice(100, 103), 1);
    std::vector<uint8_t> keep(target.size(), 1);
    keep[5] = keep[300] = 0;
    zero_pruned(target, Tensor::from(keep).to(target.device()));
    return Results{target};
  });
  run.values("optimizer steps", {{301}, {301}, {301}}, [](const Inputs& x) {
    const Tensor mean_square = Tensor::zeros_like(x[0].value());
    SgdStep{0.1F, 0.01F, 0.9F, true}.apply(x[0].value(), x[1].value(), x[2].value());
    add_product(mean_square, x[2].value(), x[2].value());
    AdamStep{0.01, 0.1, true, 0.9, 0.99, 1e-3, 3}.apply(x[0].value(), x[1].value(), x[2].value(),
                                                        mean_square);
    return Results{x[0].value(), x[2].value(), mean_square};
  });
}

void check_norms_and_pooling(const OpRunner& run) {
  for (const int64_t width : {45, 2801}) {
    run.gradients("layer norm", {{11, width}, {width}, {width}},
                  [](const Inputs& x) { return layer_norm(x[0], x[1], x[2]); });
  }
  for (const bool training : {true, false}) {
    const Shape images = {3, 19, 19, 5};
    run.gradients("batch norm", {images, {5}, {5}, images}, [&](const Inputs& x) {
      const BatchNormState state{x[1], x[2], Tensor::zeros_like(x[1].value()),
                                 Tensor::zeros_like(x[1].value())};
      fill(state.running_variance, 2);
      return batch_norm(batch_norm(x[0], state, true), state, training, true, x[3]);
    });
  }
  const std::vector<Shape> images = {{2, 5, 4, 37}};
  run.gradients("pooling", images, [](const Inputs& x) { return max_pool(x[0], {3, 3, 2, 1}); });
  run.values("pooling", images,
             [](const Inputs& x) { return Results{max_pool(x[0].value(), {3, 3, 2, 1}).value()}; });
  run.gradients("pooling", images, [](const Inputs& x) { return global_average_pool(x[0]); });
  run.gradients("pooling", images, [](const Inputs& x) { return subsample_and_pad(x[0], 2, 41); });
}

void check_indexing_and_losses(const OpRunner& run) {
  run.gradients("concatenate", {{5, 3}, {5, 301}},
                [](const Inputs& x) { return concatenate(x[0], x[1]); });
  run.gradients("embedding", {{4, 45}}, [](const Inputs& x) {
    const Tensor positions = Random(1).normal_tensor({3, 45}).to(x[0].device());
    return embedding(x[0], ids_like(x, {2, 0, 2, 2, 3, 0}).reshape({2, 3}), 1.5F, positions);
  });
  run.values("take rows", {{4, 45}}, [](const Inputs& x) {
    return Results{
        take_rows(x[0].value(), take_rows(ids_like(x, {3, 1, 0}), ids_like(x, {2, 0, 0})))};
  });
  for (const int64_t classes : {45, 2101}) {
    run.gradients("losses", {{3, classes}}, [&](const Inputs& x) {
      const Tensor labels = ids_like(x, {44, -1, 0});
      const Tensor teacher = Random(1).normal_tensor({3, classes}, 2).to(labels.device());
      return add(cross_entropy(x[0], labels), taught_loss(x[0], labels, 0.1F, {teacher, 2, 0.6F}));
    });
    run.gradients("pull", {{2, 3, classes}}, [&](const Inputs& x) {
      return pulled_towards(x[0], Random(1).normal_tensor(x[0].shape()).to(x[0].device()), 2);
    });
    run.values("top tokens", {{3, classes}}, [&](const Inputs& x) {
      const TopTokens top = top_tokens(x[0].value(), Tensor::zeros({classes}, x[0].device()), 4, 1);
      const std::vector<int32_t> ids = top.ids.to_vector<int32_t>();
      return Results{top.log_probabilities,
                     Tensor::from(std::vector<float>(ids.begin(), ids.end()))};
    });
  }
}

void check_sequence_ops(const OpRunner& run) {
  for (const bool flag : {false, true}) {
    run.gradients("attention", {{2, 3, 6}, {2, 37, 6}, {2, 37, 6}}, [&](const Inputs& x) {
      return attend(masked_softmax(attention_scores(x[0], x[1], 2), ids_like(x, {37, 2}), flag),
                    x[2]);
    });
    run.gradients("lstm", {{2, 4, 148}, {148, 37}}, [&](const Inputs& x) {
      const Variable weight = add(x[1], x[1], 0.1F, 0.1F);
      const auto product = [&](const Tensor& hidden) {
        return linear(hidden, weight.value()).value();
      };
      return lstm(x[0], weight, product, {.lengths = ids_like(x, {4, 2}), .reverse = flag});
    });
  }
  run.values("attention", {{2, 74}, {5, 74}, {5, 74}}, [](const Inputs& x) {
    const Tensor slots = ids_like(x, {0, 2, 4, 0, 1, 3}).reshape({2, 3});
    return Results{attend_to_slots(x[0].value(), x[1].value(), x[2].value(), slots, 2)};
  });
  // Heads whose matrices are aligned for tensor cores, and heads less aligned than their rows.
  for (const int64_t width : {16, 12}) {
    run.gradients("attention", {{2, 4, width}, {2, 8, width}, {2, 8, width}},
                  [](const Inputs& x) { return attend(attention_scores(x[0], x[1], 2), x[2]); });
  }
  for (const int64_t width : {45, 601}) {
    run.gradients(
        "additive attention", {{2, 3, width}, {2, 4, width}, {width}, {1}},
        [](const Inputs& x) { return additive_scores(x[0], x[1], with_norm(x[2], x[3])); });
  }
}

/// What a packed Transformer does between its products, in the layout that those ask for.
void check_ops_in_layout(const OpRunner& run, const std::function<Layout(Device)>& layout_on) {
  constexpr double kHalfPrecision = 4e-3;
  const auto in_layout = [&](const Variable& x) {
    return to_input_layout(layout_on(x.device()), x.value());
  };
  const auto normalise = [&](const Inputs& x) {
    const auto norm = [&](Layout layout, const Tensor& input) {
      return layer_norm_into(layout, input, x[1].value(), x[2].value());
    };
    return Results{norm(layout_on(x[0].device()), x[0].value()),
                   norm(layout_on(x[0].device()), in_layout(x[0]))};
  };
  run.values("packed layer norm", {{11, 301}, {301}, {301}}, normalise, kHalfPrecision);

  const auto attend_thrice = [&](const Inputs& x) {
    KeyValuePool pool;
    const auto step = [&](const std::vector<int32_t>& slots) {
      return pool.append_and_attend(in_layout(x[3]), in_layout(x[4]), in_layout(x[5]),
                                    ids_like(x, slots).reshape({3, -1}), 2);
    };
    return Results{attend_within(in_layout(x[0]), in_layout(x[1]), in_layout(x[2]),
                                 ids_like(x, {67, 2, 32}), 2),
                   step({0, 1, 2}), step({1, 3, 0, 4, 0, 5})};
  };
  // Heads of whole chunks, of parts of them, and too wide for the GPU's kernel.
  for (const int64_t width : {80, 10, 1600}) {
    const Shape memory = {3, 67, width};
    const Shape step = {3, 1, width};
    run.values("packed attention", {{3, 3, width}, memory, memory, step, step, step}, attend_thrice,
               kHalfPrecision);
  }
}

}  // namespace

void check_ops(Checks& checks, Device device, uint64_t seed) {
  const ScopedPrecision exact({.training = GpuPrecision::Training::kF32});
  const OpRunner run(checks, device, seed);
  check_elementwise(run);
  check_norms_and_pooling(run);
  check_indexing_and_losses(run);
  check_sequence_ops(run);
  const Tensor one = Tensor::from<float>({1}, {1, 1});
  const SparseMatrix kept = SparseMatrix::pack(one, {Pattern::kVector, 1, 1, 1, {0}, {1}});
  check_ops_in_layout(run,
                      [&](Device on) { return backend(on).pack_dense(one, {})->input_layout(); });
  check_ops_in_layout(run,
                      [&](Device on) { return backend(on).pack_sparse(kept, {})->input_layout(); });
}

}  // namespace shflbw::selftest
