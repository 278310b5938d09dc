// own_model FILE: trains a small network while pruning it, saves it, and runs the file on the
// sparse kernels.

#include <iostream>
#include <random>

#include <shflbw/api/weights.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/layers/conv2d.h>
#include <shflbw/layers/linear.h>
#include <shflbw/optim/optimizer.h>
#include <shflbw/prune/schedule.h>

using namespace shflbw;

namespace {

constexpr int64_t kBatch = 32;

class Network final : public Module {
 public:
  Network() { conv_.follow_with(add_child<BatchNorm2d>("norm", 32)); }

  Variable forward(const Variable& images) {
    const Variable features = global_average_pool(conv_.forward(images, {Activation::kRelu}));
    return head_.forward(hidden_.forward(features, {Activation::kRelu}));
  }

 private:
  Conv2d& conv_ = add_child<Conv2d>("conv", 3, 32, ConvGeometry{3, 3, 1, 1});
  Linear& hidden_ = add_child<Linear>("hidden", 32, 64);
  Linear& head_ = add_child<Linear>("head", 64, 3, /*has_bias=*/true, Weight::Pruning::kOnRequest);
};

/// The summed loss on noisy 8 x 8 images whose class is their brightest colour.
Variable batch_loss(Network& network, int64_t batch) {
  std::mt19937 random(batch);
  std::vector<int32_t> labels(kBatch);
  std::vector<float> pixels;
  for (int32_t& label : labels) {
    label = static_cast<int32_t>(random() % 3);
    for (int i = 0; i < 8 * 8 * 3; ++i) {
      pixels.push_back(std::normal_distribution<float>(i % 3 == label ? 1 : 0)(random));
    }
  }
  return cross_entropy(network.forward(Tensor::from(pixels, {kBatch, 8, 8, 3})),
                       Tensor::from(labels));
}

void train_and_prune(Network& network, int64_t steps) {
  Optimizer optimizer({.kind = OptimizerConfig::Kind::kAdam}, network.learned_variables());
  const auto schedule =
      make_schedule(GradualConfig{}, {.vector = 8, .sparsity = 0.75}, {network, optimizer, steps});
  schedule->begin();
  for (int64_t step = 0; step < steps; ++step) {
    optimizer.clear_gradients();
    batch_loss(network, step).backward(1.0F / kBatch);
    schedule->before_update(step);
    for (const auto& weight : network.weights()) weight.item->mask_gradient();
    optimizer.step(0.01);
    for (const auto& weight : network.weights()) weight.item->mask_value();
    schedule->after_update(step);
  }
  schedule->finish();
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 2) throw InputError("usage: own_model FILE");
  Network trained;
  trained.initialize(/*seed=*/1);
  train_and_prune(trained, 200);
  save_weights(trained, argv[1]);

  Network deployed;
  load_weights(deployed, argv[1]);
  deployed.pack(Kernels::kSparse);
  const NoGrad no_grad;
  const float loss = batch_loss(deployed, 1000).value().item() / kBatch;
  const double sparsity = deployed.weights().front().item->mask()->sparsity();
  std::cout << "At sparsity " << sparsity << ", the loss on new images is " << loss << '\n';
  return sparsity >= 0.75 && loss < 0.1F ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
