#include <algorithm>
#include <cmath>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/byte_products.h>
#include <shflbw/kernels/cpu/int8/paths.h>

namespace shflbw::cpu {
namespace {

/// For more tokens, the kernel for batches is the faster.
constexpr int64_t kMostFewTokens = 12;

std::vector<uint8_t> kept_columns(const SparsePattern& pattern) {
  std::vector<uint8_t> is_kept(pattern.columns);
  for (const int32_t column : pattern.column_ids) is_kept[column] = 1;
  return is_kept;
}

bool has_fixed_scale(const Activations& values) {
  return values.layout.is_in_bytes() && BytePanels(values).scales().measured.empty();
}

class Int8Weight final : public PackedWeight {
 public:
  Int8Weight(const SparsePattern& pattern, const ByteValues& values, const PackOptions& options,
             const std::optional<ByteOutput>& output)
      : PackedWeight({pattern.rows, pattern.columns, options.convolution}),
        path_(active_int8_path()),
        is_dense_(pattern.groups() == 1 && std::ssize(pattern.column_ids) == pattern.columns),
        // Bytes would hide a NaN.
        may_write_bytes_(
            output && std::ranges::all_of(options.bias, [](float x) { return std::isfinite(x); })),
        range_(output ? output->range : std::nullopt),
        window_(options.convolution.value_or(ConvGeometry{}), kept_columns(pattern),
                ByteWindow::Padding::kZero, path_.simd),
        matrix_(pattern, values, options, window_.slot_of(), path_.depth),
        input_rounder_(path_.simd, shape().channels(), values.balance),
        output_rounder_(path_.simd, pattern.rows, output ? output->balance : std::span<float>()) {}

  std::string description() const override { return std::string(path_.name) + " int8"; }

  Layout own_layout(const Activations& input, Activation activation) const override {
    const Layout bytes = byte_layout(path_.simd);
    if (shape().convolution) return fixed_scale(activation) ? bytes : panels();
    if (has_few_tokens(input)) return {};
    if (may_write_bytes_) return bytes;
    return is_dense_ && input.layout.is_plain() ? Layout{} : panels();
  }

 private:
  Layout panels() const override { return path_.simd.layout(); }
  ByteLayer layer() const {
    return {path_.simd, matrix_, window_, input_rounder_, output_rounder_};
  }

  bool has_few_tokens(const Activations& input) const {
    return input.tokens() <= kMostFewTokens && !input.layout.is_in_bytes();
  }

  /// Of a convolution's output in bytes. A layer that was silent in calibration has none.
  std::optional<ByteScale> fixed_scale(Activation activation) const {
    const bool rectifies = activation == Activation::kRelu;
    if (!may_write_bytes_ || !range_ || (!rectifies && activation != Activation::kNone)) return {};
    const ValueRange range{rectifies ? 0 : range_->low, range_->high};
    return range.high > range.low ? std::optional(ByteScale::covering(range)) : std::nullopt;
  }

  void multiply_checked(const Product& product, const Context& context) const override {
    // A dense layer has no columns to stitch and no rows to unshuffle, and so needs no panels.
    const bool takes_tokens =
        has_few_tokens(product.input) || (is_dense_ && product.input.layout.is_plain());
    if (shape().convolution || !takes_tokens || !product.output.layout.is_plain())
      return multiply_panels(product, context);
    const HeldActivations input = as_layout(product.input, {}, context);
    const HeldActivations residual = as_layout(product.residual, {}, context);
    multiply_byte_tokens(layer(), {input, product.output, product.activation, residual}, context);
    if (product.norm) normalize(product.output, *product.norm, product.output, context);
  }

  void multiply_panels(const Product& product, const Context& context) const {
    const bool writes_bytes = product.output.layout.is_in_bytes();
    const bool measures_output = writes_bytes && !shape().convolution;
    const bool is_fixed = writes_bytes && !measures_output;
    require(!is_fixed || !product.norm, "a convolution's bytes cannot be normalised");
    const HeldActivations input = readable_input(product.input, context);
    const HeldActivations residual = readable_residual(product, is_fixed, context);
    const Product readable{input, product.output, product.activation, residual, product.norm};

    std::optional<ByteWindow::Prepared> input_bytes;
    if (input.layout.is_in_bytes()) input_bytes = window_.prepare(BytePanels(input), context);
    std::optional<BytePanels> output_bytes;
    if (is_fixed) output_bytes = start_pictures(readable, context);
    if (measures_output)
      output_bytes.emplace(product.output, output_rounder_.balance(), ByteScale{}, input.tokens());

    std::vector<float> folded;
    RowTerms terms{matrix_.scales().data(), matrix_.bias().data()};
    if (is_fixed || has_fixed_scale(input)) terms = fold_scales(readable, is_fixed, folded);
    multiply_byte_panels(layer(),
                         {readable, input_bytes ? &*input_bytes : nullptr,
                          output_bytes ? &*output_bytes : nullptr, measures_output, terms},
                         context);
  }

  /// Bytes are taken as they are if they have this weight's balance. A window mixes the pixels of a
  /// picture, so those must share a scale.
  HeldActivations readable_input(const Activations& input, const Context& context) const {
    if (input.layout == byte_layout(path_.simd)) {
      const BytePanels bytes(input);
      const int64_t scales = std::ssize(bytes.scales().measured);
      if (std::ranges::equal(bytes.balance(), input_rounder_.balance()) &&
          (!shape().convolution || scales == 0 || scales == input.shape[0])) {
        return {input};
      }
    }
    if (shape().convolution) return input_rounder_.round_pictures(input, context);
    return as_layout(input, input.layout.is_plain() ? Layout{} : panels(), context);
  }

  HeldActivations readable_residual(const Product& product, bool is_fixed,
                                    const Context& context) const {
    const Activations& residual = product.residual;
    const bool stays = residual.layout == product.output.layout && !product.norm &&
                       (residual.layout.is_plain() || (is_fixed && has_fixed_scale(residual)));
    return stays ? HeldActivations{residual} : as_layout(residual, panels(), context);
  }

  /// Bytes cannot hold NaN, so a picture whose input or residual has one gets NaN as its scale.
  BytePanels start_pictures(const Product& product, const Context& context) const {
    const ByteScale scale = fixed_scale(product.activation).value_or(ByteScale{});
    const int64_t pictures = product.output.shape[0];
    std::vector<ByteScale> scales;
    const auto note_faults = [&](std::span<const ByteScale> measured) {
      for (size_t picture = 0; picture < measured.size(); ++picture) {
        if (!std::isnan(measured[picture].step)) continue;
        scales.resize(pictures, scale);
        scales[picture] = measured[picture];
      }
    };
    note_faults(BytePanels(product.input).scales().measured);
    if (product.residual.defined() && !product.residual.layout.is_in_bytes())
      note_faults(output_rounder_.measure_pictures(product.residual, context));
    BytePanels bytes(product.output, output_rounder_.balance(), scale, std::ssize(scales));
    std::ranges::copy(scales, bytes.scales().measured.begin());
    return bytes;
  }

  /// Folds the scales that all tokens share into each row's terms, which it keeps in `memory`.
  RowTerms fold_scales(const Product& product, bool is_fixed, std::vector<float>& memory) const {
    const auto scale_of = [](const Activations& values) {
      return has_fixed_scale(values) ? BytePanels(values).scales().fixed : ByteScale{};
    };
    const ByteScale input = scale_of(product.input);
    const ByteScale residual = scale_of(product.residual);
    const ByteScale output = is_fixed ? BytePanels(product.output).scales().fixed : ByteScale{};
    const float* output_factors = is_fixed ? output_rounder_.channels().factors : nullptr;
    std::span<const float> residual_balance;
    if (product.residual.layout.is_in_bytes())
      residual_balance = BytePanels(product.residual).balance();

    const size_t count = matrix_.scales().size();
    memory.resize(3 * count);
    const double inverse_step = 1 / double{output.step};
    for (size_t i = 0; i < count; ++i) {
      const int32_t row = matrix_.output_rows()[i];
      const double unit = inverse_step * (output_factors != nullptr ? output_factors[row] : 1);
      const double factor = double{matrix_.scales()[i]} * input.step;
      const double residual_step =
          double{residual.step} * (residual_balance.empty() ? 1 : residual_balance[row]);
      const double offset = matrix_.bias()[i] - factor * input.zero * matrix_.totals()[i] -
                            residual_step * residual.zero;
      memory[i] = static_cast<float>(factor * unit);
      memory[count + i] = static_cast<float>(offset * unit + output.zero);
      memory[2 * count + i] = static_cast<float>(residual_step * unit);
    }
    return {memory.data(), &memory[count], &memory[2 * count]};
  }

  const Int8Path& path_;
  bool is_dense_;
  bool may_write_bytes_;
  std::optional<ValueRange> range_;
  ByteWindow window_;
  ByteMatrix matrix_;
  Rounder input_rounder_;
  Rounder output_rounder_;
};

}  // namespace

std::unique_ptr<PackedWeight> pack_bytes(const SparsePattern& pattern, const ByteValues& values,
                                         const PackOptions& options,
                                         const std::optional<ByteOutput>& output) {
  pattern.validate();
  ProductShape(pattern.rows, pattern.columns, options.convolution)
      .require_for_each_row(std::ssize(options.bias), "a bias");
  return std::make_unique<Int8Weight>(pattern, values, options, output);
}

}  // namespace shflbw::cpu
