#pragma once

#include <shflbw/layers/linear.h>
#include <shflbw/layers/norm.h>

namespace shflbw {

/// A convolution without bias over images [N, H, W, C], He-initialised by fan-out.
class Conv2d final : public Module {
 public:
  Conv2d(int64_t inputs, int64_t outputs, const ConvGeometry& geometry,
         Weight::Pruning pruning = Weight::Pruning::kByDefault);

  /// Makes forward() apply `norm` to the product, which lets packing fold it into the filters. The
  /// parent module owns the norm, so the two keep PyTorch's sibling names.
  void follow_with(BatchNorm2d& norm) { affine_.follow_with(norm); }

  Weight& weight() { return affine_.weight(); }

  /// `epilogue` applies after the norm, and may not ask for dropout.
  Variable forward(const Variable& images, const LayerEpilogue& epilogue = {});

 private:
  void pack_own_weights(Kernels kernels) override { affine_.pack(kernels); }

  Affine affine_;
};

}  // namespace shflbw
