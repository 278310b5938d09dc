#include <shflbw/core/sparse/int8/byte_products.h>

namespace shflbw::cpu {

Tensor multiply_few_byte_tokens(const ByteSimd& simd, const ByteMatrix& weight, const Tensor& input,
                                const Epilogue& epilogue) {
  const float* source = input.data();
  const int64_t tokens = input.rows();
  const int64_t channels = input.dim(-1);
  const int64_t tiles = ceil_div(tokens, kWordTokens);
  const int64_t tile_words = round_up(channels, kMostLanes);
  const int64_t tile_stitched = round_up(weight.most_quads() * kWordTokens, kMostLanes);
  const int64_t positions = std::ssize(weight.scales());
  const int parts = threads_for(weight.cost() * tiles / 4);
  const std::vector<Tensor>& scratch =
      scratch_for(parts, tiles * (tile_stitched + tile_words) + tokens * positions);
  auto* words = static_cast<uint32_t*>(scratch[0].raw()) + tiles * tile_stitched;
  float* results = floats_of(scratch[0]) + tiles * (tile_stitched + tile_words);

  std::vector<ByteScale> scales(tokens);
  for (int64_t token = 0; token < tokens; ++token)
    scales[token] = ByteScale::covering(simd.measure_values(source + token * channels, channels));
  const auto scales_of = [&](int64_t tile) {
    return std::span<const ByteScale>(scales).subspan(
        tile * kWordTokens, std::min<int64_t>(kWordTokens, tokens - tile * kWordTokens));
  };
  for (int64_t tile = 0; tile < tiles; ++tile) {
    simd.round_tokens(source + tile * kWordTokens * channels, channels, scales_of(tile),
                      words + tile * tile_words);
  }

  const RowTerms terms{weight.scales().data(), weight.bias().data()};
  run_parts(parts, [&](int part) {
    auto* stitched = static_cast<uint32_t*>(scratch[part].raw());
    const int64_t first = weight.strip_at(weight.cost() * part / parts);
    const int64_t end = weight.strip_at(weight.cost() * (part + 1) / parts);
    for (int64_t index = first; index < end; ++index) {
      const ByteStrip& strip = weight.strips()[index];
      const bool starts_group =
          index == first || strip.columns != weight.strips()[index - 1].columns;
      for (int64_t tile = 0; tile < tiles; ++tile) {
        uint32_t* own = stitched + tile * tile_stitched;
        if (starts_group) simd.stitch_tokens(words + tile * tile_words, strip.columns, own);
        simd.multiply_strip_tokens(strip, own, scales_of(tile), terms,
                                   results + tile * kWordTokens * positions, positions);
      }
    }
  });

  Tensor output = Tensor::empty(with_last_dim(input.shape(), weight.rows()));
  const Tensor residual = epilogue.residual.plain();
  const EpilogueView whole{residual.data(), epilogue.activation};
  const auto writers = static_cast<int>(std::min<int64_t>(tokens, threads_for(output.size())));
  run_parts(writers, [&](int part) {
    const Span mine = Span{0, tokens}.part(part, writers);
    for (int64_t token = mine.begin; token < mine.end; ++token) {
      simd.unshuffle(results + token * positions, weight.positions(), weight.rows(),
                     floats_of(output) + token * weight.rows(), whole.at(token * weight.rows()));
    }
  });
  return output;
}

}  // namespace shflbw::cpu
