// The int8 kernel for a few tokens, and for dense linear layers: vectors run along the rows of a
// strip, and each token's quad of inputs is broadcast.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// How far ahead the weights are fetched, in bytes.
constexpr int kByteWeightLead = 2048;

template <class Dot>
void stitch_tokens(const uint32_t* words, KeptColumns columns, uint32_t* stitched) {
  const int32_t* const end = columns.slots + int64_t{columns.steps} * kQuad;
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

/// kVectors vectors of rows from `first`, for kTokens tokens from `first_token`. A last vector may
/// pass the strip's rows: it then reads other weights, and writes into the spare positions.
template <class Dot, int kTokens, int kVectors>
HWY_INLINE void multiply_token_tile(const ByteStrip& strip, int64_t first, int64_t first_token,
                                    const TokenJob& job) {
  IntVector sums[kTokens][kVectors];
  SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] = hn::Mul(
        hn::Set(kInts, Dot::kInputShift), hn::LoadU(kInts, strip.totals + first + v * kLanes));
    // The results of a wide layer are far apart, and in no cache.
    const float* results =
        job.results + (first_token + token) * job.positions + strip.first_position + first;
    SHFLBW_UNROLLED for (int at = 0; at < kVectors * kLanes; at += kLineFloats)
        prefetch_into_l2(results + at);
  }
  const auto* weights = reinterpret_cast<const uint8_t*>(strip.values) + first * kQuad;
  const int64_t quad_bytes = int64_t{strip.padded_rows} * kQuad;
  // With several tiles of tokens, each fetches its share of the next strip.
  const int64_t tokens = std::ssize(job.scales);
  const bool is_alone = tokens == kTokens;
  const int64_t strip_bytes = quad_bytes * strip.columns.steps;
  const int64_t ahead_step = is_alone ? quad_bytes : ceil_div(quad_bytes * kTokens, tokens);
  const uint8_t* ahead =
      weights + (is_alone ? kByteWeightLead : strip_bytes + strip_bytes * first_token / tokens);
  const int64_t stride = job.stitched_stride;
  const uint32_t* stitched = job.stitched + first_token / kWordTokens * stride;
  const uint32_t* const end = stitched + int64_t{strip.columns.steps} * kWordTokens;
  for (; stitched != end; stitched += kWordTokens, weights += quad_bytes, ahead += ahead_step) {
    IntVector rows[kVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
      if (v * kPanelBytes % 64 == 0) __builtin_prefetch(ahead + v * kPanelBytes);
      rows[v] = hn::BitCast(kInts, hn::LoadU(kBytes, weights + v * kPanelBytes));
    }
    SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
      const IntVector quad =
          broadcast_quad(stitched + token / kWordTokens * stride + token % kWordTokens);
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] =
          Dot::add(sums[token][v], quad, rows[v]);
    }
  }
  const ByteScale* scales = &job.scales[first_token];
  const int64_t positions = job.positions;
  SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
    const int64_t row = first + v * kLanes;
    const int64_t position = strip.first_position + row;
    const Vector totals = hn::ConvertTo(kFloats, hn::LoadU(kInts, strip.totals + row));
    const Vector factors = hn::LoadU(kFloats, job.terms.factors + position);
    const Vector offsets = hn::LoadU(kFloats, job.terms.offsets + position);
    float* results = job.results + first_token * positions + position;
    SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
      const Vector units =
          in_input_units(sums[token][v], totals, hn::Set(kFloats, scales[token].step),
                         hn::Set(kFloats, scales[token].zero));
      store_up_to(hn::MulAdd(units, factors, offsets), positions - position,
                  results + token * positions);
    }
  }
}

template <class Dot, int kTokens>
HWY_NOINLINE void multiply_token_tiles(const ByteStrip& strip, int64_t first_token,
                                       const TokenJob& job) {
  int64_t first = 0;
  for (; first + kLanes < strip.rows; first += 2 * kLanes)
    multiply_token_tile<Dot, kTokens, 2>(strip, first, first_token, job);
  if (first < strip.rows) multiply_token_tile<Dot, kTokens, 1>(strip, first, first_token, job);
}

template <class Dot>
void multiply_strip_tokens(const ByteStrip& strip, const TokenJob& job) {
  constexpr int kMostTokens = kByteSumRegisters / 2;
  static constexpr std::array kTiles = {multiply_token_tiles<Dot, 1>, multiply_token_tiles<Dot, 2>,
                                        multiply_token_tiles<Dot, 3>, multiply_token_tiles<Dot, 4>};
  const int64_t tokens = std::ssize(job.scales);
  int64_t token = 0;
  for (; token + kMostTokens <= tokens; token += kMostTokens)
    multiply_token_tiles<Dot, kMostTokens>(strip, token, job);
  for (; token < tokens; token += kWordTokens)
    kTiles[std::min<int64_t>(kWordTokens, tokens - token) - 1](strip, token, job);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
