// Turns the int8 panel tile's sums into rows of the output: bytes or floats, with the epilogue.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// A sum in units of the row's scale: the input's zero is taken out, and its step put in.
HWY_INLINE Vector in_input_units(IntVector sums, Vector totals, Vector steps, Vector zeros) {
  return hn::Mul(hn::NegMulAdd(zeros, totals, hn::ConvertTo(kFloats, sums)), steps);
}

enum class Residual : uint8_t { kNone, kInBytes, kInFloats };

/// Writes rows of one strip. It copies the job's fields one by one, so that they stay in registers.
template <bool kHasScales, Residual kResidual, bool kWritesBytes>
class RowWriter {
 public:
  HWY_INLINE RowWriter(const ByteStrip& strip, const FinishJob& job)
      : scales_(job.scales),
        output_bytes_(job.output_bytes),
        output_floats_(job.output_floats),
        residual_bytes_(job.residual_bytes),
        residual_floats_(job.residual_floats),
        rectifies_(job.activation == Activation::kRelu),
        factors_(job.terms.factors + strip.first_position),
        offsets_(job.terms.offsets + strip.first_position),
        residual_factors_(kScalesResidual ? job.terms.residual_factors + strip.first_position
                                          : nullptr),
        output_rows_(strip.output_rows),
        totals_(strip.totals) {}

  /// Only the first `vectors` sums count. Bytes are written a whole row at a time, and stale sums
  /// do no harm there.
  HWY_INLINE void write(int64_t row, const IntVector* sums, int vectors) const {
    const int64_t at = int64_t{output_rows_[row]} * kPanelBytes;
    const Vector factor = hn::Set(kFloats, factors_[row]);
    const Vector offset = hn::Set(kFloats, offsets_[row]);
    const Vector total = hn::ConvertTo(kFloats, hn::Set(kInts, totals_[row]));
    const Vector residual_factor = hn::Set(kFloats, kScalesResidual ? residual_factors_[row] : 1);
    Vector results[kByteVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
      if (!kWritesBytes && v >= vectors) break;
      const int lane = v * kLanes;
      const Vector units =
          kHasScales ? in_input_units(sums[v], total, hn::Load(kFloats, &scales_->steps[lane]),
                                      hn::Load(kFloats, &scales_->zeros[lane]))
                     : hn::ConvertTo(kFloats, sums[v]);
      results[v] = hn::MulAdd(units, factor, offset);
      if (kResidual != Residual::kNone) {
        const Vector residual = kResidual == Residual::kInBytes
                                    ? load_bytes_as_floats(residual_bytes_ + at + lane)
                                    : load_from_row(residual_floats_ + at, v, vectors);
        results[v] = hn::MulAdd(residual, residual_factor, results[v]);
      }
      if (!kWritesBytes) {
        hn::Store(rectifies_ ? rectify(results[v]) : results[v], kFloats,
                  output_floats_ + at + lane);
      }
    }
    if (kWritesBytes) store_as_bytes(results, output_bytes_ + at);
  }

  static bool suits(const FinishJob& job) {
    return kHasScales == (job.scales != nullptr) && kWritesBytes == (job.output_bytes != nullptr) &&
           (kResidual == Residual::kInBytes) == (job.residual_bytes != nullptr) &&
           (kResidual == Residual::kInFloats) == (job.residual_floats != nullptr);
  }

 private:
  static constexpr bool kScalesResidual = kWritesBytes && kResidual != Residual::kNone;

  const PanelScales* scales_;
  uint8_t* output_bytes_;
  float* output_floats_;
  const uint8_t* residual_bytes_;
  const float* residual_floats_;
  bool rectifies_;
  const float* factors_;
  const float* offsets_;
  const float* residual_factors_;
  const int32_t* output_rows_;
  const int32_t* totals_;
};

/// Writes some rows whose sums wait in memory, if `Writer` is the one for this job.
template <class Writer>
HWY_INLINE bool write_parked(const ByteStrip& strip, Span rows, const int32_t* parked,
                             const FinishJob& job) {
  if (!Writer::suits(job)) return false;
  const Writer writer(strip, job);
  for (int64_t row = rows.begin, vectors = job.vectors; row < rows.end; ++row) {
    IntVector sums[kByteVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) sums[v] =
        hn::Load(kInts, parked + row * kPanelBytes + v * kLanes);
    writer.write(row, sums, vectors);
  }
  return true;
}

template <bool kHasScales>
HWY_NOINLINE bool write_parked_rows(const ByteStrip& strip, Span rows, const int32_t* parked,
                                    const FinishJob& job) {
  return write_parked<RowWriter<kHasScales, Residual::kNone, false>>(strip, rows, parked, job) ||
         write_parked<RowWriter<kHasScales, Residual::kNone, true>>(strip, rows, parked, job) ||
         write_parked<RowWriter<kHasScales, Residual::kInBytes, true>>(strip, rows, parked, job) ||
         write_parked<RowWriter<kHasScales, Residual::kInFloats, false>>(strip, rows, parked,
                                                                         job) ||
         write_parked<RowWriter<kHasScales, Residual::kInFloats, true>>(strip, rows, parked, job);
}

HWY_INLINE void activate_smooth_rows(const ByteStrip& strip, const FinishJob& job) {
  for (int64_t row = 0; row < strip.rows && is_smooth(job.activation); ++row) {
    activate_smooth(job.output_floats + int64_t{strip.output_rows[row]} * kPanelBytes,
                    int64_t{job.vectors} * kLanes, job.activation);
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
