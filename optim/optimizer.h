#pragma once

#include <functional>
#include <string>
#include <utility>
#include <vector>

#include <shflbw/core/autograd.h>

namespace shflbw {

using NamedVariables = std::vector<std::pair<std::string, Variable>>;

/// The updates are PyTorch's: SGD and Adam add the decay to the gradient, AdamW decouples it.
struct OptimizerConfig {
  enum class Kind : uint8_t { kSgd, kAdam, kAdamW };
  Kind kind = Kind::kSgd;
  double weight_decay = 0;
  /// Whether biases and norm parameters, the tensors of rank 1, decay too.
  bool decay_vectors = true;
  double momentum = 0.9;
  bool nesterov = false;
  double beta1 = 0.9;
  double beta2 = 0.999;
  double epsilon = 1e-8;
};

class Optimizer {
 public:
  Optimizer(const OptimizerConfig& config, NamedVariables variables);

  /// Updates every variable that has a gradient. Gradients add up until clear_gradients().
  void step(double learning_rate);
  void clear_gradients() const;

  /// Returns the norm of all gradients together, NaN included, and scales them down to `max_norm`
  /// if that is positive and exceeded.
  double clip_gradients(double max_norm) const;

  /// From now on, each entry of the named variable moves by so many times its update. The scales
  /// are kept, saved and discarded like moments.
  void scale_steps(const std::string& name, Tensor scales);

  /// Discards all moments and the step count.
  void restart();
  /// Zeroes the named variable's moments where u8 `keep` is zero, so that they cannot move an entry
  /// that is pruned now and regrown later.
  void forget_pruned(const std::string& name, const Tensor& keep);

  /// The named variable's entries whose u8 `keep` is zero may learn again. Adam counts their steps
  /// from now, since the count of the others would make their first steps several times too large.
  void regrow_pruned(const std::string& name, const Tensor& keep);

  /// Goes on with the named variable in another arrangement, into which `rearrange` puts a moment.
  void rebind(const std::string& name, Variable variable,
              const std::function<Tensor(const Tensor&)>& rearrange);

  /// For checkpoints. The tensors are the live ones, on the variables' device.
  TensorMap state() const;
  void load_state(const TensorMap& state);
  /// The same without copying the tensors, which nothing else may then use.
  void adopt_state(TensorMap state);

 private:
  Tensor moment(const std::string& key, const Tensor& like);

  OptimizerConfig config_;
  NamedVariables variables_;
  TensorMap moments_;
  /// The rank that each variable came with, which decides whether it decays.
  std::vector<int> ranks_;
  int64_t steps_ = 0;
};

}  // namespace shflbw
