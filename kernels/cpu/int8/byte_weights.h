#pragma once

// Weights as bytes, with a scale for each row. The int8 kernels and int8 files share this rule.

#include <shflbw/kernels/cpu/packed_weight.h>

namespace shflbw::cpu {

/// Whether an int8 kernel can hold these weights of a matrix with so many columns: all are finite,
/// and no sum can pass 32 bits.
bool fits_int8(std::span<const float> weights, int64_t columns);

/// The arrays of ByteValues.
struct RoundedWeight {
  std::vector<int8_t> bytes;
  std::vector<float> scales;
  std::vector<float> balance = {};
  bool is_by_row = false;

  ByteValues view() const { return {bytes, scales, balance, is_by_row}; }
  bool operator==(const RoundedWeight&) const = default;
};

struct Rounding {
  /// The columns of each channel, as in ProductShape.
  int64_t taps = 1;
  /// [channels], or empty. Each entry is first multiplied by its channel's.
  std::span<const float> balance = {};
  bool is_by_row = false;
};

/// Rounds finite values, with a scale for each row. The bytes are in the order of the values.
///
/// No byte is -128, and a row's bytes 2i and 2i + 1 never add up to more than 128 in size. Their
/// products with two input bytes then fit 16 bits, so processors without a dot product cannot
/// saturate.
///
/// Neighbouring pixels are alike, and channels after a ReLU are all positive, so errors that add up
/// would shift every output. A few values near a half are therefore rounded the other way, until
/// the errors cancel within each channel's taps and within the row.
RoundedWeight round_weight(const SparsePattern& pattern, std::span<const float> values,
                           const Rounding& rounding = {});
/// The values that the bytes stand for.
std::vector<float> restore_weight(const SparsePattern& pattern, const ByteValues& values);

/// Whether the bytes keep that rule for pairs. Throws if the arrays' sizes are wrong.
bool has_safe_pairs(const SparsePattern& pattern, const ByteValues& values);

/// Where the values of one row lie.
struct RowPlaces {
  RowPlaces(const SparsePattern& pattern, int64_t group, int64_t member, bool is_by_row)
      : columns(pattern.columns_of(group)),
        first(is_by_row ? member * std::ssize(columns)
                        : pattern.offsets[group] * pattern.vector + member),
        stride(is_by_row ? 1 : pattern.vector) {}

  int64_t count() const { return std::ssize(columns); }
  int64_t operator[](int64_t index) const { return first + index * stride; }

  std::span<const int32_t> columns;
  int64_t first;
  int64_t stride;
};

}  // namespace shflbw::cpu
