#pragma once

#include <functional>

#include <shflbw/layers/module.h>
#include <shflbw/optim/optimizer.h>

namespace shflbw::prune {

/// Recovery for a model of our own engine. While this lives, the weights without a mask are
/// frozen. Both models must be in evaluation mode, and the cut one unpacked.
class Recovery {
 public:
  Recovery(Module& network, Module& dense);
  ~Recovery();
  Recovery(const Recovery&) = delete;
  Recovery& operator=(const Recovery&) = delete;

  /// Of the parameters that learn, with their step scales. No weight may be compact yet.
  Optimizer make_optimizer() const;
  /// Summed over the places where i32 `labels` is not negative. Their values do not matter.
  Variable loss(const std::function<Variable(Module&)>& forward, const Tensor& labels) const;
  /// An embedding gives its table a gradient even if that is frozen.
  void clear_frozen_gradients() const;

 private:
  Module& network_;
  Module& dense_;
  std::vector<Weight*> frozen_;
};

}  // namespace shflbw::prune
