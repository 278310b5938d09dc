#pragma once

#include <map>
#include <optional>
#include <tuple>

#include <shflbw/core/sparse/cpu/products.h>

namespace shflbw::cpu {

/// The f32 and f16 kernel, for the instruction set that is active when it is made.
class SparseKernel final : public PackedKernel {
 public:
  SparseKernel(const SparseMatrix& weight, const PackSpec& spec)
      : isa_(active_isa()), simd_(simd_for(isa_)), weight_(weight, spec, simd_) {}

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override;
  std::string description() const override;

  const Simd& simd() const { return simd_; }
  const StripMatrix& weight() const { return weight_; }
  void set_bias(const Tensor& bias) { weight_.set_bias(bias); }
  /// Null for a pointwise weight. It is valid until the next call, or the next product.
  const WindowPlan* plan_for(const Shape& images);

 private:
  using DivisionKey = std::tuple<int64_t, bool, int>;

  bool has_few_tokens(const Tensor& input) const;
  const Division& division_for(const Product& product);

  Isa isa_;
  const Simd& simd_;
  StripMatrix weight_;
  std::optional<WindowPlan> plan_;
  std::map<DivisionKey, Division> divisions_;
};

}  // namespace shflbw::cpu
