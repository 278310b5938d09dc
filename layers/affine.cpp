#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/layers/affine.h>

namespace shflbw {
namespace {

/// [M] as [..., M].
Tensor repeated_for_each_row(const Tensor& bias, const Tensor& x) {
  const Tensor first_row = Tensor::zeros({x.rows()}, x.device(), DType::kI32);
  return take_rows(bias.reshape({1, -1}), first_row).reshape(with_last_dim(x.shape(), bias.size()));
}

}  // namespace

Affine::Affine(Weight& weight, std::vector<const Parameter*> biases)
    : weight_(&weight), biases_(std::move(biases)) {
  weight.count_product();
}

Variable Affine::bias() const {
  Variable sum;
  for (const Parameter* term : biases_) {
    sum = sum.defined() ? add(sum, term->variable()) : term->variable();
  }
  return sum;
}

void Affine::pack(Kernels kernels) const {
  if (norm_ != nullptr) {
    const ChannelAffine folded = norm_->folded();
    weight_->pack(kernels, folded.shift, folded.scale);
  } else {
    weight_->pack(kernels, weight_->has_several_products() ? Tensor() : bias().value());
  }
}

Variable Affine::forward(const Variable& x, const LayerEpilogue& epilogue) const {
  if (weight_->state() == Weight::State::kPacked) {
    return forward_packed(x.value(), epilogue.epilogue());
  }
  const Variable product = weight_->apply(x, bias());
  const Weight::Tap& tap = weight_->tap();
  if (norm_ != nullptr && epilogue.activation == Activation::kRelu && !tap) {
    return norm_->forward(product, /*relu=*/true, epilogue.residual);
  }
  const Variable sum = norm_ != nullptr ? norm_->forward(product, /*relu=*/false, epilogue.residual)
                                        : dropout(product, epilogue.dropout, epilogue.residual);
  return activate(tap ? tap(*this, x.value(), sum) : sum, epilogue.activation);
}

Tensor Affine::forward_packed(const Tensor& x, Epilogue epilogue) const {
  // Layers that share a kernel each have a bias of their own, which comes in with the residual.
  if (weight_->has_several_products() && !biases_.empty() && x.size() > 0) {
    const Tensor rows = repeated_for_each_row(bias().value(), x);
    epilogue.residual = epilogue.residual.defined() ? add(rows, epilogue.residual).value() : rows;
  }
  return weight_->apply_packed(x, epilogue);
}

}  // namespace shflbw
