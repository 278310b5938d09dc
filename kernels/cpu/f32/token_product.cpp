#include <shflbw/kernels/cpu/f32/products.h>

namespace shflbw::cpu {

void multiply_few_tokens(const FloatProduct& product) {
  const Simd& simd = product.simd;
  const StripMatrix& weight = product.weight;
  const Context& context = product.context;
  const float* source = product.input.floats();
  const auto tokens = static_cast<int>(product.input.tokens());

  // Up to about four tokens, a column takes as long as its weights take to arrive.
  const int parts = context.threads_for(weight.columns() * std::max(tokens, 4));
  const int64_t stride = weight.strips() * weight.strip_rows() + kMostLanes;
  const int64_t staged_size = int64_t{tokens} * kTokenStride;
  const std::vector<float*>& scratch =
      context.workspace.scratch(parts, staged_size + tokens * stride);
  float* sums = scratch[0] + staged_size;  // [tokens][stride], in the order of strips.

  context.run_parts(parts, [&](int part) {
    float* staged = scratch[part];
    const Span strips = weight.balanced_part(part, parts);
    for (int64_t block = 0; block < std::ssize(weight.blocks()); ++block) {
      const ColumnBlock& columns = weight.blocks()[block];
      for (int64_t token = 0; token < tokens; ++token) {
        std::copy_n(source + token * weight.shape().columns + columns.first_slot, columns.slots(),
                    staged + token * kTokenStride);
      }
      simd.multiply_tokens(weight.slices(block, strips), staged, tokens,
                           sums + strips.begin * weight.strip_rows(), stride);
    }
  });

  unshuffle_tokens(simd, sums, stride, weight.is_in_order() ? nullptr : weight.positions(),
                   product.output, {product.residual.floats(), product.activation}, context);
}

}  // namespace shflbw::cpu
