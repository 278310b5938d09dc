// The few steps of the int8 loops that need a processor's own instructions. Like the other *-inl.h
// files, this is a part of ../simd.cpp.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

using Bytes = hn::Repartition<uint8_t, Floats>;
using Shorts = hn::Repartition<int16_t, Floats>;
using ByteVector = hn::Vec<Bytes>;
using IntVector = hn::Vec<Ints>;

constexpr Bytes kBytes;
constexpr Shorts kShorts;
constexpr int kPanelBytes = kByteVectors * kLanes;
/// The 128-bit blocks of a vector. Interleaving and packing keep within each.
constexpr int kBlocks = kLanes / 4;

/// The order of words in which a vector's quarters come out of interleaving whole, or its inverse.
template <bool kInverse>
HWY_INLINE IntVector deal_words(IntVector words) {
  if constexpr (kBlocks == 1) return words;
  HWY_ALIGN static constexpr std::array<int32_t, kLanes> kOrder = [] {
    std::array<int32_t, kLanes> order{};
    for (int lane = 0; lane < kLanes; ++lane) {
      const int source = lane % 4 * kBlocks + lane / 4;
      order[kInverse ? source : lane] = kInverse ? lane : source;
    }
    return order;
  }();
  return hn::TableLookupLanes(words, hn::SetTableIndices(kInts, kOrder.data()));
}

/// One vector of bytes from the nearest whole numbers, which stop at 0 and 255. The values must fit
/// i32.
HWY_INLINE void store_as_bytes(const Vector (&values)[kByteVectors], uint8_t* bytes) {
#if HWY_TARGET == HWY_AVX3
  const auto pair = [&](int first) HWY_ATTR {
    return _mm512_packs_epi32(_mm512_maskz_cvtps_epi32(0xFFFF, values[first].raw),
                              _mm512_maskz_cvtps_epi32(0xFFFF, values[first + 1].raw));
  };
  const IntVector packed{_mm512_packus_epi16(pair(0), pair(2))};
  hn::Store(hn::BitCast(kBytes, deal_words<true>(packed)), kBytes, bytes);
#elif HWY_TARGET == HWY_AVX2
  const auto pair = [&](int first) HWY_ATTR {
    return _mm256_packs_epi32(_mm256_cvtps_epi32(values[first].raw),
                              _mm256_cvtps_epi32(values[first + 1].raw));
  };
  const IntVector packed{_mm256_packus_epi16(pair(0), pair(2))};
  hn::Store(hn::BitCast(kBytes, deal_words<true>(packed)), kBytes, bytes);
#else
  constexpr hn::Rebind<uint8_t, Ints> kQuarter;
  SHFLBW_UNROLLED for (int v = 0; v < kByteVectors; ++v)
      hn::StoreU(hn::DemoteTo(kQuarter, hn::NearestInt(values[v])), kQuarter, bytes + v * kLanes);
#endif
}

HWY_INLINE Vector load_bytes_as_floats(const uint8_t* bytes) {
  return hn::ConvertTo(kFloats,
                       hn::PromoteTo(kInts, hn::LoadU(hn::Rebind<uint8_t, Ints>(), bytes)));
}

HWY_INLINE IntVector broadcast_quad(const void* bytes) {
  int32_t quad = 0;
  std::memcpy(&quad, bytes, sizeof quad);
  return hn::Set(kInts, quad);
}

// A dot adds to each sum the four products of its lane's unsigned inputs and signed weights. It
// may want the inputs less kInputShift.

/// Sums pairs of products in 16 bits, which round_weight has made sure that they fit.
struct PairwiseDot {
  static constexpr int kInputShift = 0;

  static HWY_INLINE IntVector add(IntVector sums, IntVector inputs, IntVector weights) {
#if HWY_TARGET == HWY_AVX3
    const __m512i pairs = _mm512_maddubs_epi16(inputs.raw, weights.raw);
    return hn::Add(sums, IntVector{_mm512_madd_epi16(pairs, _mm512_set1_epi16(1))});
#elif HWY_TARGET == HWY_AVX2
    const __m256i pairs = _mm256_maddubs_epi16(inputs.raw, weights.raw);
    return hn::Add(sums, IntVector{_mm256_madd_epi16(pairs, _mm256_set1_epi16(1))});
#else
    const auto x = hn::BitCast(kShorts, inputs);
    const auto w = hn::BitCast(kShorts, weights);
    const auto low_byte = hn::Set(kShorts, 0xFF);
    const auto even = hn::Mul(hn::And(x, low_byte), hn::ShiftRight<8>(hn::ShiftLeft<8>(w)));
    const auto odd = hn::Mul(hn::And(hn::ShiftRight<8>(x), low_byte), hn::ShiftRight<8>(w));
    const IntVector pairs = hn::BitCast(kInts, hn::Add(even, odd));
    return hn::Add(
        sums, hn::Add(hn::ShiftRight<16>(hn::ShiftLeft<16>(pairs)), hn::ShiftRight<16>(pairs)));
#endif
  }
};

// The dot products are written in assembly, so that the loops around them need no compiler target
// of their own.
#if HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
struct NativeDot {
  static constexpr int kInputShift = 0;

  static HWY_INLINE IntVector add(IntVector sums, IntVector inputs, IntVector weights) {
    auto result = sums.raw;
#if HWY_TARGET == HWY_AVX3
    asm("vpdpbusd %2, %1, %0" : "+v"(result) : "v"(inputs.raw), "v"(weights.raw));
#else
    asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(result) : "x"(inputs.raw), "x"(weights.raw));
#endif
    return {result};
  }
};
#elif defined(__aarch64__)
struct NativeDot {
  /// `sdot` takes signed bytes on both sides.
  static constexpr int kInputShift = 128;

  static HWY_INLINE IntVector add(IntVector sums, IntVector inputs, IntVector weights) {
    auto result = sums.raw;
#ifdef __ARM_FEATURE_DOTPROD
    asm("sdot %0.4s, %1.16b, %2.16b"
#else
    asm(".arch armv8.2-a+dotprod\n sdot %0.4s, %1.16b, %2.16b"
#endif
        : "+w"(result)
        : "w"(inputs.raw), "w"(weights.raw));
    return IntVector(result);
  }
};
#else
using NativeDot = PairwiseDot;
#endif

template <class Dot>
HWY_INLINE ByteVector as_inputs_of(ByteVector bytes) {
  return Dot::kInputShift == 0 ? bytes : hn::Xor(bytes, hn::Set(kBytes, Dot::kInputShift));
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
