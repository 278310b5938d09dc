#pragma once

#include <vector>

#include <shflbw/layers/norm.h>

namespace shflbw {

/// An Epilogue as a layer takes it, with what training adds: dropout, and a residual that gradients
/// flow into. The result is activation(dropout(product) + residual).
struct LayerEpilogue {
  Activation activation = Activation::kNone;
  Variable residual;
  /// Applied in training mode only.
  float dropout = 0;
  /// The result goes straight to another Linear or Conv2d.
  bool keep_layout = false;

  /// What a packed kernel does of it, in its write-back.
  Epilogue epilogue() const { return {activation, residual.value(), keep_layout}; }
};

/// Another name for LayerEpilogue.
using Fused = LayerEpilogue;

/// What every layer does with a Weight: epilogue(norm(x * W^T + biases)). This alone decides
/// between the packed kernel and the ops that gradients flow through. It owns none of its parts.
class Affine {
 public:
  /// The biases are summed. A convolution has none.
  explicit Affine(Weight& weight, std::vector<const Parameter*> biases = {});

  const Weight& weight() const { return *weight_; }
  Weight& weight() { return *weight_; }
  /// For a convolution. Packing folds the norm into the filters.
  void follow_with(BatchNorm2d& norm) { norm_ = &norm; }
  const BatchNorm2d* norm() const { return norm_; }
  const std::vector<const Parameter*>& biases() const { return biases_; }
  /// For a product that no gradient flows through, and that is added to one of `partner`.
  void add_into(const Weight& partner) { partner_ = &partner; }
  const Weight* partner() const { return partner_; }

  void pack(Kernels kernels) const;
  /// Applies the epilogue's dropout whatever the mode, unless the weight is packed.
  Variable forward(const Variable& x, const LayerEpilogue& epilogue = {}) const;

 private:
  Variable bias() const;
  Tensor forward_packed(const Tensor& x, Epilogue epilogue) const;

  Weight* weight_;
  std::vector<const Parameter*> biases_;
  BatchNorm2d* norm_ = nullptr;
  const Weight* partner_ = nullptr;
};

}  // namespace shflbw
