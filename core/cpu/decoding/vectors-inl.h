// What the two ops share. The *-inl.h files are parts of decoding.cpp, and have no include guard.

// NOLINTBEGIN(misc-definitions-in-headers): only decoding.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE::decoding {

namespace hn = hwy::HWY_NAMESPACE;

constexpr hn::ScalableTag<float> kFloats;
constexpr int kLanes = hn::MaxLanes(kFloats);
using Vector = hn::Vec<hn::ScalableTag<float>>;

HWY_INLINE Vector exp_of(Vector exponents) {
  HWY_ALIGN float lanes[kLanes];
  hn::Store(exponents, kFloats, lanes);
  // NOLINTBEGIN(modernize-loop-convert): the pragma wants a counted loop.
#pragma omp simd simdlen(kLanes)
  for (int i = 0; i < kLanes; ++i) lanes[i] = math::exp(lanes[i]);
  // NOLINTEND(modernize-loop-convert)
  return hn::Load(kFloats, lanes);
}

HWY_INLINE Vector impossible() {
  return hn::Set(kFloats, -math::kInfinity);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE::decoding
// NOLINTEND(misc-definitions-in-headers)
