// Layer norm. Channel c goes to the partial sum c % kMostLanes, and those are added in order, so a
// token gets the same bits in every layout and instruction set.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

template <bool kSquares>
HWY_INLINE Vector add_deviation(Vector sum, Vector value, Vector mean) {
  if (!kSquares) return hn::Add(sum, value);
  const Vector deviation = hn::Sub(value, mean);
  return hn::MulAdd(deviation, deviation, sum);
}

/// The mean of a token's values, or of their squared deviations from `mean`, in every lane.
template <bool kSquares>
HWY_INLINE Vector token_moment(const float* values, int64_t count, Vector mean) {
  constexpr int kVectors = kMostLanes / kLanes;
  Vector sums[kVectors];
  SHFLBW_UNROLLED for (Vector& sum : sums) sum = hn::Zero(kFloats);
  const auto add = [&](const float* some) HWY_ATTR {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[v] =
        add_deviation<kSquares>(sums[v], hn::LoadU(kFloats, some + v * kLanes), mean);
  };
  HWY_ALIGN float lanes[kMostLanes];
  int64_t at = 0;
  for (; at + kMostLanes <= count; at += kMostLanes) add(values + at);
  std::fill_n(lanes, kMostLanes, hn::GetLane(mean));
  std::copy(values + at, values + count, lanes);
  add(lanes);
  SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v)
      hn::Store(sums[v], kFloats, lanes + v * kLanes);
  return hn::Set(kFloats,
                 std::accumulate(lanes, lanes + kMostLanes, 0.F) / static_cast<float>(count));
}

/// The same for a vector of tokens, whose channels lie kWidth apart.
template <bool kSquares, int kWidth>
HWY_INLINE Vector panel_moment(const float* values, int64_t count, Vector mean) {
  Vector sums[kMostLanes];
  SHFLBW_UNROLLED for (Vector& sum : sums) sum = hn::Zero(kFloats);
  for (int64_t at = 0; at < count; at += kMostLanes) {
    SHFLBW_UNROLLED for (int i = 0; i < kMostLanes; ++i) {
      if (HWY_LIKELY(at + i < count))
        sums[i] =
            add_deviation<kSquares>(sums[i], hn::Load(kFloats, values + (at + i) * kWidth), mean);
    }
  }
  Vector total = hn::Zero(kFloats);
  SHFLBW_UNROLLED for (const Vector& sum : sums) total = hn::Add(total, sum);
  return hn::Div(total, hn::Set(kFloats, static_cast<float>(count)));
}

struct Moments {
  HWY_INLINE Moments(Vector own_mean, Vector variance, float epsilon)
      : mean(own_mean),
        inverse_deviation(
            hn::Div(hn::Set(kFloats, 1), hn::Sqrt(hn::Add(variance, hn::Set(kFloats, epsilon))))) {}

  HWY_INLINE Vector normalized(Vector values, Vector gain, Vector bias) const {
    return hn::MulAdd(hn::Mul(hn::Sub(values, mean), inverse_deviation), gain, bias);
  }

  Vector mean;
  Vector inverse_deviation;
};

void normalize_token(const float* source, const Normalization& norm, float* target) {
  const int64_t count = std::ssize(norm.gain);
  const Vector mean = token_moment<false>(source, count, hn::Zero(kFloats));
  const Moments moments(mean, token_moment<true>(source, count, mean), norm.epsilon);
  for (int64_t at = 0; at < count; at += kLanes) {
    const int64_t left = count - at;
    store_up_to(moments.normalized(load_up_to(source + at, left), load_up_to(&norm.gain[at], left),
                                   load_up_to(&norm.bias[at], left)),
                left, target + at);
  }
}

template <int kWidth>
void normalize_panel(const float* source, int tokens, const Normalization& norm, float* target) {
  const int64_t count = std::ssize(norm.gain);
  const float* gain = norm.gain.data();
  const float* bias = norm.bias.data();
  for (int token = 0; token < tokens; token += kLanes) {
    const Vector mean = panel_moment<false, kWidth>(source + token, count, hn::Zero(kFloats));
    const Moments moments(mean, panel_moment<true, kWidth>(source + token, count, mean),
                          norm.epsilon);
    for (int64_t channel = 0, at = token; channel < count; ++channel, at += kWidth) {
      hn::Store(moments.normalized(hn::Load(kFloats, source + at), hn::Set(kFloats, gain[channel]),
                                   hn::Set(kFloats, bias[channel])),
                kFloats, target + at);
    }
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
