#pragma once

// Scalar formulas for host and device. They are branch-free and call no libm function, so that a
// CPU loop around them vectorises. All pass NaN through.

#include <bit>
#include <cmath>
#include <cstdint>
#include <type_traits>

#include <shflbw/kernels/activation.h>

#ifdef __CUDACC__
#define SHFLBW_HOST_DEVICE __host__ __device__
#else
#define SHFLBW_HOST_DEVICE
#endif

namespace shflbw::math {

inline constexpr float kInfinity = __builtin_huge_valf();

/// Relative error below 3e-7. Results under the smallest normal number are 0, and those that would
/// overflow stop at 2e38.
SHFLBW_HOST_DEVICE inline float exp(float x) {
  constexpr float kLowest = -87.3F;
  constexpr float kHighest = 88.3F;
  const float capped = x > kHighest ? kHighest : x;
#ifdef __CUDA_ARCH__
  return x < kLowest ? 0 : expf(capped);
#else
  // exp(x) = 2^n * exp(r) with |r| <= ln(2) / 2. Adding 1.5 * 2^23 rounds n into the low bits.
  constexpr float kRounder = 12582912;
  constexpr float kLn2High = 0.693359375F;
  constexpr float kLn2Low = -2.12194440e-4F;
  const float rounded = capped * (1 / (kLn2High + kLn2Low)) + kRounder;
  const float n = rounded - kRounder;
  const float r = capped - n * kLn2High - n * kLn2Low;
  const float series =
      1 + r * (1 + r * (0.5F + r * (1.F / 6 + r * (1.F / 24 + r * (1.F / 120 + r * (1.F / 720))))));
  const auto power = std::bit_cast<float>((std::bit_cast<uint32_t>(rounded) + 127) << 23);
  return x < kLowest ? 0 : series * power;
#endif
}

SHFLBW_HOST_DEVICE inline float sigmoid(float x) {
  return 1 / (1 + exp(-x));
}

SHFLBW_HOST_DEVICE inline float tanh(float x) {
  // Near zero the quotient cancels, and the series is exact to rounding.
  const float square = x * x;
  const float series = x * (1 + square * (-1.F / 3 + square * (2.F / 15 - square * (17.F / 315))));
  return square < 0.03F ? series : 1 - 2 / (1 + exp(2 * x));
}

/// The standard normal distribution function, within 2e-7 (Abramowitz and Stegun 7.1.26).
SHFLBW_HOST_DEVICE inline float normal_cdf(float x) {
  const float t = 1 / (1 + 0.23164189F * (x < 0 ? -x : x));
  const float series =
      0.254829592F +
      t * (-0.284496736F + t * (1.421413741F + t * (-1.453152027F + t * 1.061405429F)));
  const float tail = 0.5F * t * series * exp(-0.5F * x * x);
  return x < 0 ? tail : 1 - tail;
}

template <Activation Kind>
SHFLBW_HOST_DEVICE inline float activate(float x) {
  if constexpr (Kind == Activation::kRelu) {
    return x < 0 ? 0 : x;
  } else if constexpr (Kind == Activation::kGelu) {
    return x * normal_cdf(x);
  } else if constexpr (Kind == Activation::kSwish) {
    return x * sigmoid(x);
  } else {
    return x;
  }
}

template <Activation Kind>
SHFLBW_HOST_DEVICE inline float activation_slope(float x) {
  if constexpr (Kind == Activation::kRelu) {
    return x > 0 ? 1 : 0;
  } else if constexpr (Kind == Activation::kGelu) {
    constexpr float kDensityAtZero = 0.39894228F;
    return normal_cdf(x) + x * kDensityAtZero * exp(-0.5F * x * x);
  } else if constexpr (Kind == Activation::kSwish) {
    const float gate = sigmoid(x);
    return gate * (1 + x * (1 - gate));
  } else {
    return 1;
  }
}

/// Calls `visit` with a std::integral_constant, which keeps the choice out of an inner loop.
template <class Visitor>
void with_activation(Activation activation, Visitor visit) {
  using enum Activation;
  if (activation == kNone) visit(std::integral_constant<Activation, kNone>{});
  if (activation == kRelu) visit(std::integral_constant<Activation, kRelu>{});
  if (activation == kGelu) visit(std::integral_constant<Activation, kGelu>{});
  if (activation == kSwish) visit(std::integral_constant<Activation, kSwish>{});
}

}  // namespace shflbw::math
