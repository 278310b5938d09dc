// The int8 kernel for a few tokens: vectors run along the rows of a strip, and each token's quad of
// inputs is broadcast.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// How far ahead the weights are fetched, in bytes.
constexpr int kByteWeightLead = 2048;

template <class Dot>
void stitch_tokens(const uint32_t* words, KeptColumns columns, uint32_t* stitched) {
  const int32_t* const end = columns.slots + int64_t{columns.quads} * kQuad;
  uint32_t* next = stitched;
  for (const int32_t* slots = columns.slots; slots != end; slots += kQuad, next += kQuad) {
    SHFLBW_UNROLLED for (int i = 0; i < kQuad; ++i) next[i] = words[slots[i]];
  }
  // Each block holds four columns of four tokens, and is transposed.
  alignas(16) static constexpr uint8_t kTransposition[16] = {0, 4, 8,  12, 1, 5, 9,  13,
                                                             2, 6, 10, 14, 3, 7, 11, 15};
  const ByteVector order = hn::LoadDup128(kBytes, kTransposition);
  for (uint32_t* some = stitched; some < next; some += kLanes) {
    auto* bytes = reinterpret_cast<uint8_t*>(some);
    hn::Store(as_inputs_of<Dot>(hn::TableLookupBytes(hn::Load(kBytes, bytes), order)), kBytes,
              bytes);
  }
}

/// kVectors vectors of rows from `first`. A last vector may pass the strip's rows: it then reads
/// other weights, and writes into the spare positions after the strip.
template <class Dot, int kTokens, int kVectors>
HWY_INLINE void multiply_token_tile(const ByteStrip& strip, int64_t first, const uint32_t* stitched,
                                    const ByteScale* scales, RowTerms terms, float* results,
                                    int64_t stride) {
  IntVector sums[kTokens][kVectors];
  SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] = hn::Mul(
        hn::Set(kInts, Dot::kInputShift), hn::LoadU(kInts, strip.totals + first + v * kLanes));
  }
  const auto* weights = reinterpret_cast<const uint8_t*>(strip.values) + first * kQuad;
  const int64_t quad_bytes = int64_t{strip.padded_rows} * kQuad;
  const uint32_t* const end = stitched + int64_t{strip.columns.quads} * kWordTokens;
  for (; stitched != end; stitched += kWordTokens, weights += quad_bytes) {
    IntVector rows[kVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
      if (v * kPanelBytes % 64 == 0)
        __builtin_prefetch(weights + v * kPanelBytes + kByteWeightLead);
      rows[v] = hn::BitCast(kInts, hn::LoadU(kBytes, weights + v * kPanelBytes));
    }
    SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
      const IntVector quad = broadcast_quad(stitched + token);
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] =
          Dot::add(sums[token][v], quad, rows[v]);
    }
  }
  SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
    const int64_t row = first + v * kLanes;
    const int64_t position = strip.first_position + row;
    const Vector totals = hn::ConvertTo(kFloats, hn::LoadU(kInts, strip.totals + row));
    SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
      const Vector units =
          in_input_units(sums[token][v], totals, hn::Set(kFloats, scales[token].step),
                         hn::Set(kFloats, scales[token].zero));
      hn::StoreU(hn::MulAdd(units, hn::LoadU(kFloats, terms.factors + position),
                            hn::LoadU(kFloats, terms.offsets + position)),
                 kFloats, results + token * stride + position);
    }
  }
}

template <class Dot, int kTokens>
HWY_NOINLINE void multiply_token_tiles(const ByteStrip& strip, const uint32_t* stitched,
                                       const ByteScale* scales, RowTerms terms, float* results,
                                       int64_t stride) {
  int64_t first = 0;
  for (; first + kLanes < strip.rows; first += 2 * kLanes)
    multiply_token_tile<Dot, kTokens, 2>(strip, first, stitched, scales, terms, results, stride);
  if (first < strip.rows)
    multiply_token_tile<Dot, kTokens, 1>(strip, first, stitched, scales, terms, results, stride);
}

template <class Dot>
void multiply_strip_tokens(const ByteStrip& strip, const uint32_t* stitched,
                           std::span<const ByteScale> scales, RowTerms terms, float* results,
                           int64_t stride) {
  static constexpr std::array kTiles = {multiply_token_tiles<Dot, 1>, multiply_token_tiles<Dot, 2>,
                                        multiply_token_tiles<Dot, 3>, multiply_token_tiles<Dot, 4>};
  kTiles[scales.size() - 1](strip, stitched, scales.data(), terms, results, stride);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
