#pragma once

// Weights as bytes, with a scale for each row. The int8 kernels and int8 files share this rule.

#include <span>

#include <shflbw/core/shape.h>

namespace shflbw {

/// Rounds the finite weights that one row keeps, and returns the scale: weight = scale * byte.
///
/// No byte is -128, and bytes 2i and 2i + 1 never add up to more than 128 in size. Their products
/// with two input bytes then fit 16 bits, so processors without a dot product cannot saturate.
/// The same row, restored from its bytes, is not rounded a second time, even if it was scaled
/// since.
float round_to_bytes(std::span<const float> weights, int8_t* bytes);

/// Whether an int8 kernel can hold these weights of a matrix with so many columns: all are finite,
/// and no sum can pass 32 bits.
bool fits_int8(std::span<const float> weights, int64_t columns);

}  // namespace shflbw
