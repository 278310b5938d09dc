#include <shflbw/core/sparse/cpu/products.h>
#include <shflbw/core/sparse/cpu/threads.h>

namespace shflbw::cpu {

Tensor multiply_few_tokens(const Product& product) {
  const Simd& simd = product.simd;
  const StripMatrix& weight = product.weight;
  const Tensor input = product.input.plain();
  const Tensor residual = product.epilogue.residual.plain();
  const float* source = input.data();
  const auto tokens = static_cast<int>(input.rows());

  // Up to about four tokens, a column takes as long as its weights take to arrive.
  const int parts = threads_for(weight.columns() * std::max(tokens, 4));
  const int64_t stride = weight.strips() * weight.strip_rows() + kMostLanes;
  const int64_t staged_size = int64_t{tokens} * kTokenStride;
  const std::vector<Tensor>& scratch = scratch_for(parts, staged_size + tokens * stride);
  float* sums = floats_of(scratch[0]) + staged_size;  // [tokens][stride], in the order of strips.

  run_parts(parts, [&](int part) {
    float* staged = floats_of(scratch[part]);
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

  Tensor output = Tensor::empty(product.output_shape);
  unshuffle_tokens(simd.unshuffle, sums, stride,
                   weight.is_in_order() ? nullptr : weight.positions(), output,
                   {residual.data(), product.epilogue.activation});
  return output;
}

}  // namespace shflbw::cpu
