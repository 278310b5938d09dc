// The int8 kernel for batches: vectors run along the tokens of a panel, and each row's quad of
// weights is broadcast. Stitching and finishing are woven between the dot products, whose pipes
// leave the shuffles and the caches idle.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// AVX2 has half as many registers as the others.
constexpr int kByteSumRegisters = kLanes == 8 ? 8 : 16;
/// The tiles of a strip take turns over about this many quads, which stay in L1 with their weights.
constexpr int kChunkQuads = 64;

/// Interleaves four rows of a panel, so that each lane holds one token's quad.
template <class Dot>
HWY_INLINE void stitch_quad(const uint8_t* staged, const int32_t* slots,
                            IntVector (&quads)[kByteVectors]) {
  ByteVector rows[kQuad];
  SHFLBW_UNROLLED for (int i = 0; i < kQuad; ++i) {
    const ByteVector row = hn::Load(kBytes, staged + int64_t{slots[i]} * kPanelBytes);
    rows[i] = hn::BitCast(kBytes, deal_words<false>(hn::BitCast(kInts, as_inputs_of<Dot>(row))));
  }
  const auto low_front = hn::BitCast(kShorts, hn::InterleaveLower(kBytes, rows[0], rows[1]));
  const auto low_back = hn::BitCast(kShorts, hn::InterleaveLower(kBytes, rows[2], rows[3]));
  const auto high_front = hn::BitCast(kShorts, hn::InterleaveUpper(kBytes, rows[0], rows[1]));
  const auto high_back = hn::BitCast(kShorts, hn::InterleaveUpper(kBytes, rows[2], rows[3]));
  quads[0] = hn::BitCast(kInts, hn::InterleaveLower(kShorts, low_front, low_back));
  quads[1] = hn::BitCast(kInts, hn::InterleaveUpper(kShorts, low_front, low_back));
  quads[2] = hn::BitCast(kInts, hn::InterleaveLower(kShorts, high_front, high_back));
  quads[3] = hn::BitCast(kInts, hn::InterleaveUpper(kShorts, high_front, high_back));
}

/// A power of two, so that it divides a strip's padded rows.
template <int kVectors>
constexpr int kByteTileRows =
    std::min(kMostByteTileRows, kByteSumRegisters / (kVectors == 3 ? 4 : kVectors));

/// Some quads of the rows from `first`. After the last quad, `Writer` takes the sums from their
/// registers. If it is void, and between chunks, they wait in the job.
template <class Dot, int kVectors, class Writer, bool kStitches>
HWY_INLINE void multiply_byte_tile(const ByteStrip& strip, int64_t first, Span quads,
                                   const StripJob& job) {
  constexpr int kRows = kByteTileRows<kVectors>;
  constexpr int kInputBytes = kVectors * kPanelBytes;
  int32_t* parked = job.sums + first * kPanelBytes;
  IntVector sums[kRows][kVectors];
  SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
        quads.begin == 0 ? hn::Set(kInts, Dot::kInputShift * strip.totals[first + row])
                         : hn::Load(kInts, parked + row * kPanelBytes + v * kLanes);
  }
  const int64_t stride = int64_t{strip.padded_rows} * kQuad;
  const int8_t* weights = strip.values + quads.begin * stride + first * kQuad;
  // While the tiles read this chunk's weights, they fetch as many that follow.
  const int8_t* ahead = strip.values + quads.end * stride + first * kQuad * quads.size();
  const uint8_t* staged = job.staged;
  const int32_t* slots = strip.columns.slots + quads.begin * kQuad;
  const uint8_t* const end = job.stitched + quads.end * kInputBytes;
  for (uint8_t* stitched = job.stitched + quads.begin * kInputBytes; stitched != end;
       stitched += kInputBytes, slots += kQuad, weights += stride, ahead += kRows * kQuad) {
    __builtin_prefetch(ahead);
    IntVector inputs[kByteVectors];
    if (kStitches) stitch_quad<Dot>(staged, slots, inputs);
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
      if (kStitches) hn::Store(hn::BitCast(kBytes, inputs[v]), kBytes, stitched + v * kPanelBytes);
      if (!kStitches) inputs[v] = hn::BitCast(kInts, hn::Load(kBytes, stitched + v * kPanelBytes));
    }
    SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
      const IntVector quad = broadcast_quad(weights + row * kQuad);
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
          Dot::add(sums[row][v], inputs[v], quad);
    }
  }
  if constexpr (!std::is_void_v<Writer>) {
    if (quads.end == strip.columns.steps) {
      const Writer writer(strip, job.finish);
      SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row)
          writer.write(first + row, sums[row], kVectors);
      return;
    }
  }
  SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v)
        hn::Store(sums[row][v], kInts, parked + row * kPanelBytes + v * kLanes);
  }
}

template <class Dot, int kVectors, class Writer = void>
HWY_NOINLINE void multiply_strip_vectors(const ByteStrip& strip, bool starts_group, StripJob& job) {
  const int64_t all = strip.columns.steps;
  Span quads;
  do {
    // A short last chunk joins the one before it.
    quads = {quads.end, all - quads.end < kChunkQuads * 3 / 2 ? all : quads.end + kChunkQuads};
    for (int64_t top = 0; top < strip.rows; top += kMostByteTileRows) {
      const Span rows{top, std::min<int64_t>(strip.rows, top + kMostByteTileRows)};
      _Pragma("GCC unroll 1") for (int64_t first = top; first < rows.end;
                                   first += kByteTileRows<kVectors>) {
        if (starts_group && first == 0) {
          multiply_byte_tile<Dot, kVectors, Writer, true>(strip, first, quads, job);
        } else {
          multiply_byte_tile<Dot, kVectors, Writer, false>(strip, first, quads, job);
        }
      }
      if (quads.end < all) continue;
      if (std::is_void_v<Writer> && !write_parked_rows<true>(strip, rows, job.sums, job.finish))
        write_parked_rows<false>(strip, rows, job.sums, job.finish);
      for (Lookahead& ahead : job.ahead) ahead.start_tile();
    }
  } while (quads.end < all);
  activate_smooth_rows(strip, job.finish);
}

template <class Dot, class Writer>
HWY_INLINE bool multiply_and_write(const ByteStrip& strip, bool starts_group, StripJob& job) {
  if (!Writer::suits(job.finish)) return false;
  multiply_strip_vectors<Dot, kByteVectors, Writer>(strip, starts_group, job);
  return true;
}

template <class Dot>
void multiply_strip(const ByteStrip& strip, bool starts_group, StripJob& job) {
  // The usual convolutions and linear layers have whole tiles, and code of their own.
  if (job.finish.vectors == kByteVectors && strip.rows % kByteTileRows<kByteVectors> == 0 &&
      (multiply_and_write<Dot, RowWriter<false, Residual::kNone, true>>(strip, starts_group, job) ||
       multiply_and_write<Dot, RowWriter<false, Residual::kInBytes, true>>(strip, starts_group,
                                                                           job) ||
       multiply_and_write<Dot, RowWriter<true, Residual::kNone, false>>(strip, starts_group,
                                                                        job))) {
    return;
  }
  static constexpr std::array kWidths = {
      multiply_strip_vectors<Dot, 1>, multiply_strip_vectors<Dot, 2>,
      multiply_strip_vectors<Dot, 3>, multiply_strip_vectors<Dot, 4>};
  kWidths[job.finish.vectors - 1](strip, starts_group, job);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
