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

/// A vector of a token's channels from `first`, times their factors. Past the last one are zeros.
template <bool kIsWhole = false>
HWY_INLINE Vector load_channels(const float* token, Channels channels, int64_t first) {
  const int64_t count = kIsWhole ? kLanes : channels.count - first;
  const Vector values = load_up_to(token + first, count);
  if (channels.factors == nullptr) return values;
  return hn::Mul(values, load_up_to(channels.factors + first, count));
}

ValueRange measure_values(const float* values, Channels channels) {
  constexpr int kChains = 4;
  RunningRange ranges[kChains];
  int64_t i = 0;
  for (; i + kChains * kLanes <= channels.count; i += kChains * kLanes) {
    SHFLBW_UNROLLED for (int v = 0; v < kChains; ++v) ranges[v].add(
        load_channels<true>(values, channels, i + v * kLanes));
  }
  RunningRange all = ranges[0];
  for (; i < channels.count; i += kLanes) all.add(load_channels(values, channels, i));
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

HWY_INLINE Vector times_factor(Vector values, Channels channels, int64_t channel) {
  if (channels.factors == nullptr) return values;
  return hn::Mul(values, hn::Set(kFloats, channels.factors[channel]));
}

void measure_panel(const float* panel, Channels channels, int vectors, PanelRanges& result) {
  RunningRange ranges[kByteVectors];
  for (int64_t channel = 0; channel < channels.count; ++channel) {
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) ranges[v].add(
        times_factor(load_from_row(panel + channel * kPanelBytes, v, vectors), channels, channel));
  }
  SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
    hn::Store(hn::Add(ranges[v].low, ranges[v].fault), kFloats, &result.lows[v * kLanes]);
    hn::Store(hn::Add(ranges[v].high, ranges[v].fault), kFloats, &result.highs[v * kLanes]);
  }
}

void round_panel(const float* panel, Channels channels, int vectors, const PanelScales& scales,
                 uint8_t* bytes) {
  Vector inverses[kByteVectors];
  Vector zeros[kByteVectors];
  SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) {
    inverses[v] = hn::Div(hn::Set(kFloats, 1), hn::Load(kFloats, &scales.steps[v * kLanes]));
    zeros[v] = hn::Load(kFloats, &scales.zeros[v * kLanes]);
  }
  for (int64_t channel = 0, at = 0; channel < channels.count; ++channel, at += kPanelBytes) {
    Vector values[kByteVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v) values[v] =
        hn::MulAdd(times_factor(load_from_row(panel + at, v, vectors), channels, channel),
                   inverses[v], zeros[v]);
    store_as_bytes(values, bytes + at);
  }
}

void round_tokens(const float* plain, Channels channels, std::span<const ByteScale> scales,
                  uint32_t* words) {
  auto* target = reinterpret_cast<int32_t*>(words);
  for (int token = 0; token < std::ssize(scales); ++token, plain += channels.count) {
    const Vector inverse = hn::Set(kFloats, 1 / scales[token].step);
    const Vector zero = hn::Set(kFloats, scales[token].zero);
    for (int64_t i = 0; i < channels.count; i += kLanes) {
      const Vector values = load_channels(plain, channels, i);
      const IntVector bytes = hn::Clamp(hn::NearestInt(hn::MulAdd(values, inverse, zero)),
                                        hn::Zero(kInts), hn::Set(kInts, 255));
      const IntVector others = token == 0 ? hn::Zero(kInts) : hn::Load(kInts, target + i);
      hn::Store(hn::Or(others, hn::ShiftLeftSame(bytes, 8 * token)), kInts, target + i);
    }
  }
}

void restore_panel(const uint8_t* bytes, Channels channels, const PanelScales& scales,
                   float* panel) {
  for (int lane = 0; lane < kPanelBytes; lane += kLanes) {
    const Vector zeros = hn::Load(kFloats, &scales.zeros[lane]);
    const Vector steps = hn::Load(kFloats, &scales.steps[lane]);
    for (int64_t channel = 0, at = lane; channel < channels.count; ++channel, at += kPanelBytes) {
      const Vector values = hn::Mul(hn::Sub(load_bytes_as_floats(bytes + at), zeros), steps);
      hn::Store(times_factor(values, channels, channel), kFloats, panel + at);
    }
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
