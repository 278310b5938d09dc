#pragma once

#include <shflbw/kernels/cpu/f32/products.h>

namespace shflbw::cpu {

/// A weight in f32 or f16. Training changes its matrix between products, and so does not share it.
class FloatWeight final : public PackedWeight {
 public:
  FloatWeight(const SparsePattern& pattern, std::span<const float> values, DType storage,
              const PackOptions& options);

  std::string description() const override;
  Layout own_layout(const Activations& input, Activation activation) const override;

  const Simd& simd() const { return simd_; }
  const StripMatrix& matrix() const { return matrix_; }
  StripMatrix& matrix() { return matrix_; }
  /// Null for a pointwise weight.
  std::shared_ptr<const WindowPlan> plan_for(const Shape& images, Workspace& workspace) const;

 private:
  void multiply_checked(const Product& product, const Context& context) const override;
  Layout panels() const override { return simd_.layout(); }
  bool has_few_tokens(const Activations& input) const;
  std::shared_ptr<const Division> division_for(const FloatProduct& product) const;

  Isa isa_;
  const Simd& simd_;
  StripMatrix matrix_;
  /// Names this weight in workspaces, which may outlive it.
  int64_t serial_;
};

}  // namespace shflbw::cpu
