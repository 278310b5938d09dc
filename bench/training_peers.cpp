// Times the three products of a layer's training step on the sparse kernels and on oneDNN, and
// prints a line of JSON for each case. Both sides read and write plain rows, as they do in a model.
//
//   training_peers THREADS SPARSITY[:VECTOR] SECONDS CASE...

#include <cmath>

#include <shflbw/core/io/json.h>
#include <shflbw/core/training_kernel.h>
#include <shflbw/layers/weight.h>
#include <shflbw/tasks/speed/layer_timing.h>

#include "named_cases.h"

namespace shflbw {
namespace {

/// One masked weight, and its passes on the same input and gradient each time.
class TrainedLayer {
 public:
  TrainedLayer(const BenchCase& layer, const BenchSettings& settings)
      : weight_(shape_of(layer), Init::uniform(2 / std::sqrt(layer.columns())),
                Weight::Pruning::kByDefault, layer.convolution) {
    Random random(1);
    weight_.initialize(1);
    weight_.set_mask(random_bench_mask(layer.rows, layer.columns(), settings, random));
    input_ = Variable::leaf(random.uniform_tensor(layer.input, -1, 1));
    const Shape output = weight_.apply(input_).shape();
    // Both gradients are then of order 1 at most.
    const double bound = 1 / std::sqrt(element_count(output) / layer.rows);
    output_grad_ = random.uniform_tensor(output, -bound, bound);
  }

  Weight& weight() { return weight_; }
  Tensor input_grad() const { return input_.grad(); }

  /// Returns the output.
  Tensor run() const {
    input_.clear_grad();
    weight_.learned_variable().clear_grad();
    const Variable output = weight_.apply(input_);
    Variable::record(Tensor::empty({}), {&output}, [&](const Tensor&, InputGradients& inputs) {
      inputs.add(0, output_grad_);
    }).backward();
    return output.value();
  }

 private:
  static Shape shape_of(const BenchCase& layer) {
    if (!layer.convolution) return {layer.rows, layer.columns()};
    return {layer.rows, layer.input.back(), layer.convolution->kernel_height,
            layer.convolution->kernel_width};
  }

  Weight weight_;
  Variable input_;
  Tensor output_grad_;
};

Json time_three_products(const BenchCase& shape, const BenchSettings& settings) {
  TrainedLayer dense(shape, settings);
  TrainedLayer sparse(shape, settings);
  sparse.weight().compact();
  require_same_result(shape.name, sparse.run(), dense.run());
  require_same_result(shape.name, sparse.input_grad(), dense.input_grad());
  require_same_result(shape.name, sparse.weight().learned_variable().grad(),
                      sparse.weight().training_kernel()->kept_of(dense.weight().variable().grad()));
  const std::vector<double> ms =
      interleaved_ms({[&] { return sparse.run(); }, [&] { return dense.run(); }}, settings);
  return Json::object({{"name", shape.name},
                       {"shflbw", ms[0]},
                       {"onednn", ms[1]},
                       {"chosen", dense.weight().pays_to_compact()}});
}

}  // namespace
}  // namespace shflbw

int main(int count, char** words) {
  return shflbw::print_timed_cases({words, words + count}, shflbw::time_three_products);
}
