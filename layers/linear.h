#pragma once

#include <memory>
#include <optional>

#include <shflbw/layers/affine.h>

namespace shflbw {

class Linear final : public Module {
 public:
  /// Initialised as in PyTorch.
  Linear(int64_t inputs, int64_t outputs, bool has_bias = true,
         Weight::Pruning pruning = Weight::Pruning::kByDefault);
  /// Around a weight [outputs, inputs] that may be shared, with a bias if `bias` is given.
  Linear(std::shared_ptr<Weight> weight, std::optional<Init> bias);

  /// [..., inputs] to [..., outputs].
  Variable forward(const Variable& x, const LayerEpilogue& epilogue = {});
  Weight& weight() { return affine_.weight(); }
  /// See PackedKernel::input_layout.
  Layout input_layout() const { return affine_.weight().input_layout(); }

 private:
  Affine add_weight_and_bias(std::shared_ptr<Weight> weight, std::optional<Init> bias);
  void pack_own_weights(Kernels kernels) override { affine_.pack(kernels); }

  Affine affine_;
};

}  // namespace shflbw
