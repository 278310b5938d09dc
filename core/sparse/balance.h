#pragma once

// Tunes a layer for int8. One scale rounds all channels of a token, and one all columns of a row,
// so a channel with a large input or large weights costs the others their precision. Dividing its
// input and multiplying its weights by the same factor keeps the function. kernels/cpu/int8 has the
// rule.

#include <span>

#include <shflbw/core/packed_kernel.h>

namespace shflbw {

/// Every factor of a balance is 2^(exponent / 4), so that a file holds it exactly in a byte.
float balance_factor(int8_t exponent);
int8_t balance_exponent(double factor);

/// The least and the greatest value of each channel, and 0.
class ChannelRanges {
 public:
  /// `values` are [..., C], on any device.
  void add(const Tensor& values);

  /// Whether there were values, and all were finite.
  bool is_usable() const { return !lows_.empty() && is_finite_; }
  ValueRange whole() const;
  std::vector<float> peaks() const;
  /// `balance` times the least factor with which all balanced values lie within `range`.
  Balance fit(Balance balance, ValueRange range) const;

 private:
  std::vector<float> lows_;
  std::vector<float> highs_;
  bool is_finite_ = true;
};

/// How large the kept weights of each input channel are, where a typical channel has 1. `weight`
/// is f32 [M, C, ...] on the host, with zeros where it is pruned.
std::vector<float> weight_sizes(const Tensor& weight);

/// From each channel's largest input and the size of its weights. It is empty if it gains little.
Balance choose_balance(std::span<const float> peaks, std::span<const float> sizes);
/// Without examples: weights of an extreme size are taken to make up for their input's.
Balance guess_balance(std::span<const float> sizes);

/// A host copy of the first few pictures or tokens, which are enough for int8_error.
Tensor sample_of(const Tensor& input, const std::optional<ConvGeometry>& convolution);
/// How far int8 moves the layer's output for `input`, as a share of that output's variation.
double int8_error(const Tensor& weight, const std::optional<ConvGeometry>& convolution,
                  const Balance& balance, const Tensor& input);
/// A layer with a larger one stays in f32.
inline constexpr double kMostInt8Error = 0.08;

}  // namespace shflbw
