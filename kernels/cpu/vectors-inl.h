// What all inner loops share. Like the other *-inl.h files, this is a part of simd.cpp that is
// compiled once for each instruction set, so it has no include guard.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

using Floats = hn::ScalableTag<float>;
using Ints = hn::RebindToSigned<Floats>;
using Vector = hn::Vec<Floats>;

constexpr Floats kFloats;
constexpr Ints kInts;
constexpr int kLanes = hn::MaxLanes(kFloats);
constexpr int kPanelWidth = kPanelVectors * kLanes;
/// Three quarters of the registers hold sums.
constexpr int kSumRegisters = kLanes == 16 ? 24 : 12;

template <class Tag>
HWY_INLINE hn::Vec<Tag> load_weights(Tag tag, const float* values) {
  return hn::LoadU(tag, values);
}

template <class Tag>
HWY_INLINE hn::Vec<Tag> load_weights(Tag tag, const hwy::float16_t* values) {
  return hn::PromoteTo(tag, hn::LoadU(hn::Rebind<hwy::float16_t, Tag>(), values));
}

/// ReLU that passes NaN on, as x86's maximum does with its second operand.
HWY_INLINE Vector rectify(Vector sums) {
  const Vector zero = hn::Zero(kFloats);
  return HWY_TARGET <= HWY_AVX2 ? hn::Max(zero, sums)
                                : hn::IfThenZeroElse(hn::Lt(sums, zero), sums);
}

/// Adds the residual and applies ReLU while the sums are in a register.
HWY_INLINE Vector apply_epilogue(Vector sums, const EpilogueView& epilogue, int64_t offset) {
  if (epilogue.residual != nullptr)
    sums = hn::Add(sums, hn::LoadU(kFloats, epilogue.residual + offset));
  return epilogue.activation == Activation::kRelu ? rectify(sums) : sums;
}

/// The same for the first `count` lanes, stored at `offset`.
HWY_INLINE void store_with_epilogue(Vector sums, int64_t count, const EpilogueView& epilogue,
                                    float* output, int64_t offset) {
  if (HWY_LIKELY(count >= kLanes)) {
    hn::StoreU(apply_epilogue(sums, epilogue, offset), kFloats, output + offset);
    return;
  }
  HWY_ALIGN float lanes[kLanes] = {};
  if (epilogue.residual != nullptr) std::copy_n(epilogue.residual + offset, count, lanes);
  hn::Store(apply_epilogue(sums, {epilogue.residual ? lanes : nullptr, epilogue.activation}, 0),
            kFloats, lanes);
  std::copy_n(lanes, count, output + offset);
}

HWY_NOINLINE void copy_tail(const float* source, int64_t count, float* target) {
  std::copy_n(source, count, target);
}

/// The first `count` values, if that is less than a vector, and then zeros.
HWY_INLINE Vector load_up_to(const float* values, int64_t count) {
  if (HWY_LIKELY(count >= kLanes)) return hn::LoadU(kFloats, values);
  HWY_ALIGN float lanes[kLanes] = {};
  copy_tail(values, count, lanes);
  return hn::Load(kFloats, lanes);
}

HWY_INLINE void store_up_to(Vector values, int64_t count, float* target) {
  if (HWY_LIKELY(count >= kLanes)) return hn::StoreU(values, kFloats, target);
  HWY_ALIGN float lanes[kLanes];
  hn::Store(values, kFloats, lanes);
  copy_tail(lanes, count, target);
}

/// Within 2e-6 of the exact form. With a = |x| it is max(x, 0) - a * Phi(-a), and the eighth root
/// of that tail is nearly a polynomial, so it needs no exponential and no division.
HWY_INLINE Vector gelu(Vector x) {
  constexpr std::array kTerms = {0.00194100128F, -0.00111291651F, -0.0317139737F, -0.0914965719F,
                                 0.917004883F};
  const Vector size = hn::Min(hn::Abs(x), hn::Set(kFloats, 5));
  Vector tail = hn::Set(kFloats, -0.000191088446F);
  SHFLBW_UNROLLED for (const float term : kTerms) tail =
      hn::MulAdd(tail, size, hn::Set(kFloats, term));
  SHFLBW_UNROLLED for (int i = 0; i < 3; ++i) tail = hn::Mul(tail, tail);
  return hn::NegMulAdd(size, tail, rectify(x));
}

constexpr bool is_smooth(Activation activation) {
  return activation == Activation::kGelu || activation == Activation::kSwish;
}

/// GELU and swish need too many registers for a tile, so they follow while its output is in L1.
HWY_NOINLINE void activate_smooth(float* values, int64_t count, Activation activation) {
  if (activation == Activation::kGelu) {
    int64_t at = 0;
    _Pragma("GCC unroll 4") for (; at + kLanes <= count; at += kLanes)
        hn::StoreU(gelu(hn::LoadU(kFloats, values + at)), kFloats, values + at);
    if (at < count) store_up_to(gelu(load_up_to(values + at, count - at)), count - at, values + at);
    return;
  }
#pragma omp simd simdlen(kLanes)
  for (int64_t i = 0; i < count; ++i) values[i] = math::activate<Activation::kSwish>(values[i]);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
