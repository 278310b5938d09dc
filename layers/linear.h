#pragma once

#include <memory>
#include <optional>

#include <shflbw/layers/module.h>

namespace shflbw {

/// What follows a layer's product: activation(dropout(product) + residual). A packed layer does it
/// all in its kernel's write-back.
struct Fused {
  Activation activation = Activation::kNone;
  Variable residual;
  /// Applied in training mode only.
  float dropout = 0;
  /// The result goes straight to another Linear or Conv2d.
  bool keep_layout = false;

  Epilogue epilogue() const { return {activation, residual.value(), keep_layout}; }
};

class Linear final : public Module {
 public:
  /// Initialised as in PyTorch.
  Linear(int64_t inputs, int64_t outputs, bool has_bias = true,
         Weight::Pruning pruning = Weight::Pruning::kByDefault);
  /// Around a weight [outputs, inputs] that may be shared, with a bias if `bias` is given.
  Linear(std::shared_ptr<Weight> weight, std::optional<Init> bias);

  /// [..., inputs] to [..., outputs].
  Variable forward(const Variable& x, const Fused& fused = {});

 private:
  void pack_own_weights(Kernels kernels) override;
  Variable bias() const { return bias_ != nullptr ? bias_->variable() : Variable(); }

  Weight& weight_;
  Parameter* bias_ = nullptr;
};

}  // namespace shflbw
