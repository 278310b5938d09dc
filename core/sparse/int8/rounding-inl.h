// Measures activations, rounds them to bytes and restores them.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// Minimum and maximum lose a NaN, so a third vector collects what is not finite.
struct RunningRange {
  Vector low;
  Vector high;
  Vector fault;

  HWY_INLINE RunningRange() : low(hn::Zero(kFloats)), high(low), fault(low) {}
  HWY_INLINE void add(Vector values) {
    low = hn::Min(low, values);
    high = hn::Max(high, values);
    fault = hn::MulAdd(values, hn::Zero(kFloats), fault);
  }
};

/// The `count` values at the end of an array, fewer than a vector, and then zeros.
HWY_INLINE Vector load_tail(const float* values, int64_t count) {
  HWY_ALIGN float padded[kLanes] = {};
  std::copy_n(values, count, padded);
  return hn::Load(kFloats, padded);
}

ValueRange measure_values(const float* values, int64_t count) {
  constexpr int kChains = 4;
  RunningRange ranges[kChains];
  int64_t i = 0;
  for (; i + kChains * kLanes <= count; i += kChains * kLanes) {
    SHFLBW_UNROLLED for (int v = 0; v < kChains; ++v) ranges[v].add(
        hn::LoadU(kFloats, values + i + v * kLanes));
  }
  RunningRange all = ranges[0];
  for (; i + kLanes <= count; i += kLanes) all.add(hn::LoadU(kFloats, values + i));
  if (i < count) all.add(load_tail(values + i, count - i));
  SHFLBW_UNROLLED for (int v = 1; v < kChains; ++v) {
    all.low = hn::Min(all.low, ranges[v].low);
    all.high = hn::Max(all.high, ranges[v].high);
    all.fault = hn::Add(all.fault, ranges[v].fault);
  }
  const float fault = hn::GetLane(hn::SumOfLanes(kFloats, all.fault));
  return {hn::GetLane(hn::MinOfLanes(kFloats, all.low)) + fault,
          hn::GetLane(hn::MaxOfLanes(kFloats, all.high)) + fault};
}

/// Vectors that hold no token count as zeros.
HWY_INLINE Vector load_from_row(const float* row, int vector, int vectors) {
  return vector < vectors ? hn::Load(kFloats, row + vector * kLanes) : hn::Zero(kFloats);
}

void measure_panel(const float* panel, int64_t channels, int vectors, PanelRanges& result) {
  RunningRange ranges[kByteVectors];
  for (int64_t channel = 0; channel < channels; ++channel) {
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) ranges[v].add(
        load_from_row(panel + channel * kPanelBytes, v, vectors));
  }
  SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
    hn::Store(hn::Add(ranges[v].low, ranges[v].fault), kFloats, &result.lows[v * kLanes]);
    hn::Store(hn::Add(ranges[v].high, ranges[v].fault), kFloats, &result.highs[v * kLanes]);
  }
}

void round_panel(const float* panel, int64_t channels, int vectors, const PanelScales& scales,
                 uint8_t* bytes) {
  Vector inverses[kByteVectors];
  Vector zeros[kByteVectors];
  SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
    inverses[v] = hn::Div(hn::Set(kFloats, 1), hn::Load(kFloats, &scales.steps[v * kLanes]));
    zeros[v] = hn::Load(kFloats, &scales.zeros[v * kLanes]);
  }
  for (int64_t at = 0; at < channels * kPanelBytes; at += kPanelBytes) {
    Vector values[kByteVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) values[v] =
        hn::MulAdd(load_from_row(panel + at, v, vectors), inverses[v], zeros[v]);
    store_as_bytes(values, bytes + at);
  }
}

void round_tokens(const float* plain, int64_t channels, std::span<const ByteScale> scales,
                  uint32_t* words) {
  auto* target = reinterpret_cast<int32_t*>(words);
  for (int token = 0; token < std::ssize(scales); ++token, plain += channels) {
    const Vector inverse = hn::Set(kFloats, 1 / scales[token].step);
    const Vector zero = hn::Set(kFloats, scales[token].zero);
    for (int64_t i = 0; i < channels; i += kLanes) {
      const Vector values = i + kLanes <= channels ? hn::LoadU(kFloats, plain + i)
                                                   : load_tail(plain + i, channels - i);
      const IntVector bytes = hn::Clamp(hn::NearestInt(hn::MulAdd(values, inverse, zero)),
                                        hn::Zero(kInts), hn::Set(kInts, 255));
      const IntVector others = token == 0 ? hn::Zero(kInts) : hn::Load(kInts, target + i);
      hn::Store(hn::Or(others, hn::ShiftLeftSame(bytes, 8 * token)), kInts, target + i);
    }
  }
}

void restore_panel(const uint8_t* bytes, int64_t channels, ByteScale scale, float* panel) {
  for (int64_t at = 0; at < channels * kPanelBytes; at += kLanes) {
    const Vector steps = hn::Sub(load_bytes_as_floats(bytes + at), hn::Set(kFloats, scale.zero));
    hn::Store(hn::Mul(steps, hn::Set(kFloats, scale.step)), kFloats, panel + at);
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
