// The int8 kernel for batches: vectors run along the tokens of a panel, and each row's quad of
// weights is broadcast.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// AVX2 has half as many registers as the others.
constexpr int kByteSumRegisters = kLanes == 8 ? 8 : 24;
/// The tiles of a strip take turns over this many quads, which stay in L1 with their weights.
constexpr int kChunkQuads = 64;

/// Calls `visit` with the count of vectors as a constant.
template <class Visitor>
HWY_INLINE void with_vectors(int vectors, const Visitor& visit) {
  if (vectors == 1) visit(std::integral_constant<int, 1>());
  if (vectors == 2) visit(std::integral_constant<int, 2>());
  if (vectors == 3) visit(std::integral_constant<int, 3>());
  if (vectors == 4) visit(std::integral_constant<int, 4>());
}

template <class Dot, int kVectors>
HWY_NOINLINE void stitch_vectors(const uint8_t* panel, KeptColumns columns, uint8_t* stitched) {
  const int32_t* const end = columns.slots + int64_t{columns.quads} * kQuad;
  for (const int32_t* slots = columns.slots; slots != end; slots += kQuad) {
    ByteVector rows[kQuad];
    SHFLBW_UNROLLED for (int i = 0; i < kQuad; ++i) {
      const ByteVector row = hn::Load(kBytes, panel + int64_t{slots[i]} * kPanelBytes);
      rows[i] = hn::BitCast(kBytes, deal_words<false>(hn::BitCast(kInts, as_inputs_of<Dot>(row))));
    }
    const auto low_front = hn::BitCast(kShorts, hn::InterleaveLower(kBytes, rows[0], rows[1]));
    const auto low_back = hn::BitCast(kShorts, hn::InterleaveLower(kBytes, rows[2], rows[3]));
    const auto high_front = hn::BitCast(kShorts, hn::InterleaveUpper(kBytes, rows[0], rows[1]));
    const auto high_back = hn::BitCast(kShorts, hn::InterleaveUpper(kBytes, rows[2], rows[3]));
    const hn::Vec<Shorts> quads[kByteVectors] = {
        hn::InterleaveLower(kShorts, low_front, low_back),
        hn::InterleaveUpper(kShorts, low_front, low_back),
        hn::InterleaveLower(kShorts, high_front, high_back),
        hn::InterleaveUpper(kShorts, high_front, high_back)};
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v, stitched += kPanelBytes)
        hn::Store(hn::BitCast(kBytes, quads[v]), kBytes, stitched);
  }
}

template <class Dot>
void stitch_quads(const uint8_t* panel, KeptColumns columns, int vectors, uint8_t* stitched) {
  with_vectors(vectors, [&](auto count) HWY_ATTR {
    stitch_vectors<Dot, decltype(count)::value>(panel, columns, stitched);
  });
}

/// Some quads of one strip. The first chunk starts the sums, and the others go on from them.
template <class Dot, int kVectors, bool kIsFirst>
HWY_NOINLINE void multiply_quads(const ByteStrip& strip, Span quads, const uint8_t* stitched,
                                 int32_t* strip_sums) {
  constexpr int kRows =
      std::bit_floor<unsigned>(std::min(kMostByteTileRows, kByteSumRegisters / kVectors));
  constexpr int kInputBytes = kVectors * kPanelBytes;
  const int64_t stride = int64_t{strip.padded_rows} * kQuad;
  const uint8_t* const end = stitched + quads.end * kInputBytes;
  // While the tiles read this chunk's weights, they fetch as many that follow.
  const int8_t* ahead = strip.values + quads.end * stride;
  for (int64_t first = 0; first < strip.rows; first += kRows) {
    int32_t* parked = strip_sums + first * kPanelBytes;
    IntVector sums[kRows][kVectors];
    SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
          kIsFirst ? hn::Set(kInts, Dot::kInputShift * strip.totals[first + row])
                   : hn::Load(kInts, parked + row * kPanelBytes + v * kLanes);
    }
    const int8_t* weights = strip.values + quads.begin * stride + first * kQuad;
    for (const uint8_t* input = stitched + quads.begin * kInputBytes; input != end;
         input += kInputBytes, weights += stride, ahead += kRows * kQuad) {
      __builtin_prefetch(ahead);
      IntVector inputs[kVectors];
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) inputs[v] =
          hn::BitCast(kInts, hn::Load(kBytes, input + v * kPanelBytes));
      SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
        const IntVector quad = broadcast_quad(weights + row * kQuad);
        SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
            Dot::add(sums[row][v], inputs[v], quad);
      }
    }
    SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v)
          hn::Store(sums[row][v], kInts, parked + row * kPanelBytes + v * kLanes);
    }
  }
}

template <class Dot>
void multiply_strip(const ByteStrip& strip, const uint8_t* stitched, int vectors, int32_t* sums) {
  with_vectors(vectors, [&](auto count) HWY_ATTR {
    constexpr int kVectors = decltype(count)::value;
    const Span all{0, strip.columns.quads};
    const int64_t chunks = std::max<int64_t>((all.size() + kChunkQuads / 2) / kChunkQuads, 1);
    if (chunks == 1) return multiply_quads<Dot, kVectors, true>(strip, all, stitched, sums);
    multiply_quads<Dot, kVectors, true>(strip, all.part(0, chunks), stitched, sums);
    for (int64_t chunk = 1; chunk < chunks; ++chunk)
      multiply_quads<Dot, kVectors, false>(strip, all.part(chunk, chunks), stitched, sums);
  });
}

/// A sum in units of the row's scale: the input's zero is taken out, and its step put in.
HWY_INLINE Vector in_input_units(IntVector sums, Vector totals, Vector steps, Vector zeros) {
  return hn::Mul(hn::NegMulAdd(zeros, totals, hn::ConvertTo(kFloats, sums)), steps);
}

enum class Residual : uint8_t { kNone, kInBytes, kInFloats };

template <bool kHasScales, Residual kResidual, bool kWritesBytes>
HWY_NOINLINE void finish_rows(const ByteStrip& strip, const int32_t* sums,
                              const FinishJob& shared) {
  const FinishJob job = shared;  // No store can change a copy.
  const float* factors = job.terms.factors + strip.first_position;
  const float* offsets = job.terms.offsets + strip.first_position;
  const int32_t* output_rows = strip.output_rows;
  const int32_t* totals = strip.totals;
  const Vector residual_factor = hn::Set(kFloats, job.residual_factor);
  const bool rectifies = job.activation == Activation::kRelu;
  for (int row = 0, rows = strip.rows; row < rows; ++row, sums += kPanelBytes) {
    const int64_t at = int64_t{output_rows[row]} * kPanelBytes;
    const Vector factor = hn::Set(kFloats, factors[row]);
    const Vector offset = hn::Set(kFloats, offsets[row]);
    const Vector total = hn::ConvertTo(kFloats, hn::Set(kInts, totals[row]));
    Vector results[kByteVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
      // Bytes are written a whole row at a time, and stale sums do no harm there.
      if (!kWritesBytes && v >= job.vectors) break;
      const int lane = v * kLanes;
      const IntVector sum = hn::Load(kInts, sums + lane);
      const Vector units =
          kHasScales ? in_input_units(sum, total, hn::Load(kFloats, &job.scales->steps[lane]),
                                      hn::Load(kFloats, &job.scales->zeros[lane]))
                     : hn::ConvertTo(kFloats, sum);
      results[v] = hn::MulAdd(units, factor, offset);
      if (kResidual != Residual::kNone) {
        const Vector residual = kResidual == Residual::kInBytes
                                    ? load_bytes_as_floats(job.residual_bytes + at + lane)
                                    : load_from_row(job.residual_floats + at, v, job.vectors);
        results[v] = hn::MulAdd(residual, residual_factor, results[v]);
      }
      if (!kWritesBytes) {
        hn::Store(rectifies ? rectify(results[v]) : results[v], kFloats,
                  job.output_floats + (at - job.first_row * kPanelBytes) + lane);
      }
    }
    if (kWritesBytes) store_as_bytes(results, job.output_bytes + at);
  }
}

template <bool kHasScales>
HWY_INLINE void finish_rows(const ByteStrip& strip, const int32_t* sums, const FinishJob& job) {
  const bool adds_floats = job.residual_floats != nullptr;
  if (job.output_bytes == nullptr) {
    if (adds_floats) return finish_rows<kHasScales, Residual::kInFloats, false>(strip, sums, job);
    return finish_rows<kHasScales, Residual::kNone, false>(strip, sums, job);
  }
  if (adds_floats) return finish_rows<kHasScales, Residual::kInFloats, true>(strip, sums, job);
  if (job.residual_bytes != nullptr)
    return finish_rows<kHasScales, Residual::kInBytes, true>(strip, sums, job);
  finish_rows<kHasScales, Residual::kNone, true>(strip, sums, job);
}

void finish_strip(const ByteStrip& strip, const int32_t* sums, const FinishJob& job) {
  if (job.scales != nullptr) {
    finish_rows<true>(strip, sums, job);
  } else {
    finish_rows<false>(strip, sums, job);
  }
  for (int row = 0; row < strip.rows && is_smooth(job.activation); ++row) {
    activate_smooth(job.output_floats + (strip.output_rows[row] - job.first_row) * kPanelBytes,
                    int64_t{job.vectors} * kLanes, job.activation);
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
