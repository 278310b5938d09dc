#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/cpu/sparse_kernel.h>

namespace shflbw::cpu {

Tensor SparseKernel::apply(const Tensor& input, const Epilogue& epilogue) {
  const Shape shape = weight_.shape().output_shape(input, epilogue);
  if (element_count(shape) == 0) return Tensor::empty(shape);
  const Product product{simd_, weight_, input, epilogue, shape};
  const WindowPlan* window = plan_for(input.shape());
  if (window == nullptr && has_few_tokens(input)) return multiply_few_tokens(product);
  return multiply_panels(product, window, division_for(product));
}

std::string SparseKernel::description() const {
  return "sparse " + std::string(to_string(isa_)) +
         (weight_.storage() == DType::kF16 ? " f16" : "");
}

/// From about two SIMD vectors of tokens, transposing them costs less than unshuffling.
bool SparseKernel::has_few_tokens(const Tensor& input) const {
  return input.layout() == Tensor::kPlainLayout && input.rows() <= std::max(8, 7 * simd_.lanes / 4);
}

const WindowPlan* SparseKernel::plan_for(const Shape& images) {
  if (is_pointwise(weight_.shape())) return nullptr;
  if (!plan_ || !plan_->covers(images)) {
    const ConvGeometry& window = *weight_.shape().convolution;
    plan_.emplace(images, window, window.output_shape(images, 1),
                  PickRule{simd_.lanes, simd_.panel_width(), PickRule::Lanes::kMayMove});
  }
  return &*plan_;
}

/// Among many threads, finding a division takes longer than a small product.
const Division& SparseKernel::division_for(const Product& product) {
  constexpr size_t kMostDivisions = 256;
  const DivisionKey key{product.tokens(), product.is_plain(), thread_count()};
  if (const auto known = divisions_.find(key); known != divisions_.end()) return known->second;
  if (divisions_.size() == kMostDivisions) divisions_.clear();
  const PanelGrid grid(product.tokens(), simd_);
  return divisions_[key] = divide_product(weight_, grid, product.is_plain(), thread_count());
}

std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec) {
  return std::make_unique<SparseKernel>(weight, spec);
}

}  // namespace shflbw::cpu
