// Turns the int8 panel tile's sums into rows of the output: bytes or floats, with the epilogue.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// A sum in units of the row's scale: the input's zero is taken out, and its step put in.
HWY_INLINE Vector in_input_units(IntVector sums, Vector totals, Vector steps, Vector zeros) {
  return hn::Mul(hn::NegMulAdd(zeros, totals, hn::ConvertTo(kFloats, sums)), steps);
}

enum class Residual : uint8_t { kNone, kInBytes, kInFloats };

/// `sums` are those of the whole strip.
template <bool kHasScales, Residual kResidual, bool kWritesBytes>
void finish_rows(const ByteStrip& strip, Span rows, const int32_t* sums, const FinishJob& shared) {
  const FinishJob job = shared;  // No store can change a copy.
  const float* factors = job.terms.factors + strip.first_position;
  const float* offsets = job.terms.offsets + strip.first_position;
  const int32_t* output_rows = strip.output_rows;
  const int32_t* totals = strip.totals;
  const Vector residual_factor = hn::Set(kFloats, job.residual_factor);
  const bool rectifies = job.activation == Activation::kRelu;
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    const int64_t at = int64_t{output_rows[row]} * kPanelBytes;
    const Vector factor = hn::Set(kFloats, factors[row]);
    const Vector offset = hn::Set(kFloats, offsets[row]);
    const Vector total = hn::ConvertTo(kFloats, hn::Set(kInts, totals[row]));
    Vector results[kByteVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
      // Bytes are written a whole row at a time, and stale sums do no harm there.
      if (!kWritesBytes && v >= job.vectors) break;
      const int lane = v * kLanes;
      const IntVector sum = hn::Load(kInts, sums + row * kPanelBytes + lane);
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
                  job.output_floats + at + lane);
      }
    }
    if (kWritesBytes) store_as_bytes(results, job.output_bytes + at);
  }
  if (kWritesBytes || !is_smooth(job.activation)) return;
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    activate_smooth(job.output_floats + int64_t{output_rows[row]} * kPanelBytes,
                    int64_t{job.vectors} * kLanes, job.activation);
  }
}

using Finisher = void (*)(const ByteStrip&, Span, const int32_t*, const FinishJob&);

template <bool kHasScales>
HWY_INLINE Finisher finisher_for(const FinishJob& job) {
  const bool adds_floats = job.residual_floats != nullptr;
  if (job.output_bytes == nullptr) {
    if (adds_floats) return finish_rows<kHasScales, Residual::kInFloats, false>;
    return finish_rows<kHasScales, Residual::kNone, false>;
  }
  if (adds_floats) return finish_rows<kHasScales, Residual::kInFloats, true>;
  if (job.residual_bytes != nullptr) return finish_rows<kHasScales, Residual::kInBytes, true>;
  return finish_rows<kHasScales, Residual::kNone, true>;
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
