#include <atomic>

#include <shflbw/kernels/cpu/f32/float_weight.h>

namespace shflbw::cpu {
namespace {

std::atomic<int64_t> next_serial = 0;

}  // namespace

FloatWeight::FloatWeight(const SparsePattern& pattern, std::span<const float> values, DType storage,
                         const PackOptions& options)
    : PackedWeight({pattern.rows, pattern.columns, options.convolution}),
      isa_(active_isa()),
      simd_(simd_for(isa_)),
      matrix_(pattern, values, storage, options, simd_),
      serial_(next_serial++) {}

std::string FloatWeight::description() const {
  return std::string(to_string(isa_)) + (matrix_.storage() == DType::kF16 ? " f16" : "");
}

Layout FloatWeight::own_layout(const Activations& input, Activation /*activation*/) const {
  return has_few_tokens(input) ? Layout{} : panels();
}

void FloatWeight::multiply_checked(const Product& product, const Context& context) const {
  const Activations& output = product.output;
  const bool is_few = has_few_tokens(product.input) && output.layout.is_plain();
  // A window is always stitched from panels.
  const bool reads_panels = !shape().is_pointwise() || !product.input.layout.is_plain();
  const bool adds_panels =
      !output.layout.is_plain() || (!is_few && product.residual.layout == panels());
  const HeldActivations input =
      as_layout(product.input, reads_panels ? panels() : Layout{}, context);
  const HeldActivations residual =
      as_layout(product.residual, adds_panels ? panels() : Layout{}, context);
  const FloatProduct call{simd_, matrix_, input, residual, product.activation, output, context};
  if (is_few) {
    multiply_few_tokens(call);
  } else {
    multiply_panels(call, plan_for(input.shape, context.workspace).get(), *division_for(call));
  }
  if (product.norm) normalize(output, *product.norm, output, context);
}

/// From about two SIMD vectors of tokens, transposing them costs less than unshuffling.
bool FloatWeight::has_few_tokens(const Activations& input) const {
  return shape().is_pointwise() && input.layout.is_plain() &&
         input.tokens() <= std::max(8, 7 * simd_.lanes / 4);
}

std::shared_ptr<const WindowPlan> FloatWeight::plan_for(const Shape& images,
                                                        Workspace& workspace) const {
  if (shape().is_pointwise()) return nullptr;
  const ConvGeometry& window = *shape().convolution;
  return WindowPlan::remembered(images, window, window.output_shape(images, 1),
                                {simd_.lanes, simd_.panel_width(), PickRule::Lanes::kMayMove},
                                workspace);
}

/// Among many threads, finding a division takes longer than a small product.
std::shared_ptr<const Division> FloatWeight::division_for(const FloatProduct& product) const {
  const PanelGrid grid(product.output.tokens(), simd_);
  const int threads = product.context.executor.threads();
  return product.context.workspace.remembered<Division>(
      {'D', serial_, grid.tokens, product.is_plain() ? 1 : 0, threads},
      [&] { return divide_product(matrix_, grid, product.is_plain(), threads); });
}

std::unique_ptr<PackedWeight> pack_floats(const SparsePattern& pattern,
                                          std::span<const float> values, DType storage,
                                          const PackOptions& options) {
  return std::make_unique<FloatWeight>(pattern, values, storage, options);
}

}  // namespace shflbw::cpu
