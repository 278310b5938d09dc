#include <algorithm>
#include <cmath>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/int8/byte_products.h>

namespace shflbw::cpu {
namespace {

/// For more tokens, the kernel for batches is the faster.
constexpr int64_t kMostFewTokens = 12;

std::vector<uint8_t> kept_columns(const SparseMatrix& weight) {
  std::vector<uint8_t> is_kept(weight.columns);
  for (const int32_t column : weight.column_ids) is_kept[column] = 1;
  return is_kept;
}

/// The scales of a call that are the same for all tokens. The default stands for any other tensor.
struct CallScales {
  ByteScale input;
  ByteScale residual;
  ByteScale output;

  bool operator==(const CallScales&) const = default;
};

/// `Source` is a SparseMatrix, or a Tensor for a dense weight.
template <class Source>
class Int8Kernel final : public PackedKernel {
 public:
  Int8Kernel(const Source& weight, const ProductShape& shape, const std::vector<uint8_t>& is_kept,
             const PackSpec& spec, const std::string& kind)
      : description_(kind + " " + int8_instructions() + " int8"),
        simd_(byte_simd_for(active_isa(), uses_dot_product())),
        shape_(shape),
        range_(spec.convolution && is_finite(spec.bias) ? spec.range : std::nullopt),
        window_(spec.convolution.value_or(ConvGeometry{}), is_kept, ByteWindow::Padding::kZero,
                simd_),
        weight_(weight, spec.bias, window_.slot_of()) {}

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    const Shape shape = shape_.output_shape(input, epilogue);
    if (element_count(shape) == 0) return Tensor::empty(shape);
    // A dense layer has no columns to stitch and no rows to unshuffle, and so needs no panels.
    if (!shape_.convolution && (input.rows() <= kMostFewTokens || std::is_same_v<Source, Tensor>)) {
      return multiply_byte_tokens(simd_, weight_, input.plain(), epilogue);
    }
    const ByteInput bytes = window_.prepare(round_input(input));
    Tensor output = empty_output(shape, epilogue, bytes);
    const Tensor residual = residual_for(output, epilogue.residual);
    const CallScales scales{bytes.scales.empty() ? scale_of(bytes.bytes) : ByteScale{},
                            is_in_bytes(residual) ? scale_of(residual) : ByteScale{},
                            is_in_bytes(output) ? scale_of(output) : ByteScale{}};
    multiply_byte_panels({simd_, weight_, window_, bytes, residual,
                          scales.residual.step / scales.output.step, epilogue.activation,
                          terms_for(scales), output});
    return output;
  }

  std::string description() const override { return description_; }

 private:
  bool is_finite(const Tensor& tensor) const {
    if (!tensor.defined() || is_in_bytes(tensor)) return true;
    return std::isfinite(simd_.measure_values(tensor.plain().data(), tensor.size()).low);
  }

  /// A window mixes the pixels of a picture, so they share a scale. A token has its own.
  ByteInput round_input(const Tensor& input) const {
    if (shape_.convolution) return as_bytes(input, input.dim(0), simd_);
    return as_bytes(is_in_bytes(input) ? input.plain() : input, input.rows(), simd_);
  }

  Tensor empty_output(const Shape& shape, const Epilogue& epilogue, const ByteInput& input) const {
    if (!epilogue.keep_layout) return Tensor::empty(shape);
    const bool rectifies = epilogue.activation == Activation::kRelu;
    if (range_ && (rectifies || epilogue.activation == Activation::kNone)) {
      const ValueRange range{rectifies ? 0 : range_->low, range_->high};
      // Bytes would hide a NaN. A layer that was silent in calibration has no range to go by.
      const bool has_nan =
          !is_finite(epilogue.residual) ||
          std::ranges::any_of(input.scales, [](ByteScale scale) { return std::isnan(scale.step); });
      if (!has_nan && range.high > range.low)
        return empty_bytes(shape, simd_, ByteScale::covering(range));
    }
    return empty_panels(shape, simd_);
  }

  Tensor residual_for(const Tensor& output, const Tensor& residual) const {
    if (!residual.defined() || output.layout() == Tensor::kPlainLayout) return residual.plain();
    return residual.layout() == output.layout() ? residual : as_panels(residual, simd_);
  }

  /// Folds the scales into each row's two terms. In a model they are the same at every call.
  RowTerms terms_for(const CallScales& scales) {
    if (scales == CallScales{}) return {weight_.scales().data(), weight_.bias().data()};
    if (scales != folded_) {
      const auto [input, residual, output] = scales;
      factors_.resize(weight_.scales().size());
      offsets_.resize(factors_.size());
      for (size_t i = 0; i < factors_.size(); ++i) {
        const double factor = double{weight_.scales()[i]} * input.step;
        const double offset = weight_.bias()[i] - factor * input.zero * weight_.totals()[i] -
                              double{residual.step} * residual.zero;
        factors_[i] = static_cast<float>(factor / output.step);
        offsets_[i] = static_cast<float>(offset / output.step + output.zero);
      }
      folded_ = scales;
    }
    return {factors_.data(), offsets_.data()};
  }

  std::string description_;
  const ByteSimd& simd_;
  ProductShape shape_;
  std::optional<ValueRange> range_;
  ByteWindow window_;
  ByteMatrix weight_;
  CallScales folded_;
  std::vector<float> factors_;
  std::vector<float> offsets_;
};

}  // namespace

std::unique_ptr<PackedKernel> pack_int8(const Tensor& weight, const PackSpec& spec) {
  const ProductShape shape(weight.dim(0), weight.size() / std::max<int64_t>(weight.dim(0), 1),
                           spec);
  return std::make_unique<Int8Kernel<Tensor>>(weight, shape, std::vector<uint8_t>(shape.columns, 1),
                                              spec, "dense");
}

std::unique_ptr<PackedKernel> pack_int8(const SparseMatrix& weight, const PackSpec& spec) {
  const ProductShape shape(weight.rows, weight.columns, spec);
  return std::make_unique<Int8Kernel<SparseMatrix>>(weight, shape, kept_columns(weight), spec,
                                                    "sparse");
}

}  // namespace shflbw::cpu
