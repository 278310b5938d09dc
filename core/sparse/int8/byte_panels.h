#pragma once

// Activations in bytes. A panel is [channels][width], as for f32, and is one SIMD vector wide.
// Between convolutions all bytes of a tensor have one scale, which is stored before the panels.

#include <vector>

#include <shflbw/core/sparse/cpu/panels.h>
#include <shflbw/core/sparse/int8/byte_simd.h>

namespace shflbw::cpu {

Tensor empty_bytes(const Shape& shape, const PanelFormat& format, ByteScale scale = {});
bool is_in_bytes_of(const Tensor& tensor, const PanelFormat& format);
ByteScale scale_of(const Tensor& bytes);
/// The start of a panel. A vector before the first and one after the last may be read.
uint8_t* panel_of(const Tensor& bytes, int64_t panel);

/// The loops that wrote `bytes`, but for their dot product.
const ByteSimd& simd_of(const Tensor& bytes);

/// What an int8 kernel multiplies.
struct ByteInput {
  Tensor bytes;
  /// For each picture or token, if they were measured. Empty if the bytes have a scale of their
  /// own.
  std::vector<ByteScale> scales;

  /// For one panel of a tensor that has the same pictures, but perhaps other pixels.
  PanelScales scales_of(const PanelGrid& grid, int64_t panel) const;
};

/// Takes bytes as they are. Any other input is cut into `parts` runs of tokens, which are its
/// pictures or single tokens, and each is rounded by its own range and so regardless of the others.
ByteInput as_bytes(const Tensor& input, int64_t parts, const ByteSimd& simd);

}  // namespace shflbw::cpu
