#pragma once

// The inner loops of the int8 kernels. Each runs on one thread over memory that a driver chose.
// README.md in this folder draws the panels, quads and strips.

#include <shflbw/kernels/cpu/simd.h>

namespace shflbw::cpu {

/// The dot products of the loops here take this many columns at once.
inline constexpr int kQuad = 4;
/// A panel is one vector of bytes wide, which is this many vectors of sums or floats.
inline constexpr int kByteVectors = 4;
inline constexpr int kMostPanelBytes = kByteVectors * kMostLanes;
/// A byte shuffle reaches this far on every instruction set.
inline constexpr int kShuffleBytes = 16;
inline constexpr int kMostStripRows = 32;
/// Strips are padded to a multiple of this.
inline constexpr int kMostByteTileRows = 8;
/// The token tile takes this many tokens at once, a byte of a word for each.
inline constexpr int kWordTokens = 4;

/// What a byte of activations stands for: value = step * (byte - zero).
struct ByteScale {
  float step = 1;
  /// A whole number from 0 to 255.
  float zero = 0;

  /// Covers `range` and 0. A range that is not finite gives a step of NaN, and so results of NaN.
  static ByteScale covering(ValueRange range);

  bool operator==(const ByteScale&) const = default;
};

/// Some channels, whose values are multiplied by `factors` on their way into bytes or out of them.
struct Channels {
  int64_t count;
  /// Null for ones.
  const float* factors = nullptr;

  /// At most `most` of them, from `first`.
  Channels part(int64_t first, int64_t most) const {
    return {std::min(most, count - first), factors != nullptr ? factors + first : nullptr};
  }
};

/// The scale of each token of a panel.
struct alignas(kMostPanelBytes) PanelScales {
  std::array<float, kMostPanelBytes> steps;
  std::array<float, kMostPanelBytes> zeros;
  std::array<uint8_t, kMostPanelBytes> zero_bytes;
};

/// The range of each token of a panel. Both ends are NaN if some value is not finite.
struct alignas(kMostPanelBytes) PanelRanges {
  std::array<float, kMostPanelBytes> lows;
  std::array<float, kMostPanelBytes> highs;
};

/// The columns that a group keeps, padded to whole steps. A step is as many columns as the path is
/// deep.
struct KeptColumns {
  /// [steps * depth]: each one's row of the staged input.
  const int32_t* slots;
  int steps;

  bool operator==(const KeptColumns&) const = default;
};

/// Up to kMostStripRows rows of one group.
struct ByteStrip {
  /// [steps][padded_rows][depth]
  const int8_t* values;
  KeptColumns columns;
  int rows;
  int padded_rows;
  /// Where its rows start in the arrays with an entry for each position. A strip takes up a
  /// multiple of kMostLanes positions.
  int64_t first_position;
  /// [padded_rows]: each row's index in the output, and the sum of its bytes.
  const int32_t* output_rows;
  const int32_t* totals;
};

/// The terms of result = factor * sum + offset + residual_factor * residual, for each position.
struct RowTerms {
  const float* factors;
  const float* offsets;
  /// Only for an output in bytes that has a residual.
  const float* residual_factors = nullptr;
};

/// Turns a strip's sums into rows of one output panel.
struct FinishJob {
  int vectors;
  RowTerms terms;
  /// Null if all tokens have one scale, which the terms include.
  const PanelScales* scales;
  /// One of each two is null, and a residual of bytes goes only into bytes.
  uint8_t* output_bytes;
  float* output_floats;
  const uint8_t* residual_bytes;
  const float* residual_floats;
  /// Of floats. Bytes are rectified by a zero of 0.
  Activation activation;
};

/// One panel of input and of output, for one strip after another.
struct StripJob {
  /// [slots][panel width]
  const uint8_t* staged;
  /// [steps][vectors * lanes][depth]: the columns that the strip's group keeps.
  uint8_t* stitched;
  /// [kMostStripRows][panel width]
  int32_t* sums;
  FinishJob finish;
  /// What the next panel reads and writes. Each goes on by a tile for every kMostByteTileRows rows.
  std::array<Lookahead, 3> ahead;
};

/// Some plain tokens, for one strip after another.
struct TokenJob {
  /// The result of stitch_tokens for each kWordTokens tokens, `stitched_stride` words apart.
  const uint32_t* stitched;
  int64_t stitched_stride;
  std::span<const ByteScale> scales;
  RowTerms terms;
  /// [tokens][positions]. Nothing is written past the last position.
  float* results;
  int64_t positions;
};

/// Stages one panel of a window's input.
struct WindowJob {
  const uint8_t* input;
  PanelPicks picks;
  /// [taps + 1]: where each tap's rows start in `channel_offsets` and `staged`.
  std::span<const int32_t> tap_starts;
  const int32_t* channel_offsets;
  /// [panel width]: each pixel's byte for what lies outside the image.
  const uint8_t* padding;
  uint8_t* staged;
};

/// The loops as compiled for one instruction set and kind of dot product. Where one takes
/// `vectors`, that many of a panel's kByteVectors hold tokens.
struct ByteSimd : PanelFormat {
  ValueRange (*measure_values)(const float* values, Channels channels);
  void (*measure_panel)(const float* panel, Channels channels, int vectors, PanelRanges& ranges);
  void (*round_panel)(const float* panel, Channels channels, int vectors, const PanelScales& scales,
                      uint8_t* bytes);
  /// Up to kWordTokens plain tokens, into a word for each channel with a byte for each token.
  /// `words` is rounded up to whole vectors.
  void (*round_tokens)(const float* plain, Channels channels, std::span<const ByteScale> scales,
                       uint32_t* words);
  void (*restore_panel)(const uint8_t* bytes, Channels channels, const PanelScales& scales,
                        float* panel);

  /// For picks of a whole panel whose lanes stay, and for picks of kShuffleBytes whose lanes move.
  void (*mask_window)(const WindowJob& job);
  void (*shuffle_window)(const WindowJob& job);
  /// The maximum over `taps` blocks of `size` bytes.
  void (*keep_largest)(const uint8_t* staged, int64_t taps, int64_t size, uint8_t* largest);

  /// Multiplies and writes one strip. The first strip of a group fills `job.stitched` as it goes.
  void (*multiply_strip)(const ByteStrip& strip, bool starts_group, StripJob& job);

  /// Writes [steps][kWordTokens][depth], rounded up to whole vectors.
  void (*stitch_tokens)(const uint32_t* words, KeptColumns columns, uint32_t* stitched);
  void (*multiply_strip_tokens)(const ByteStrip& strip, const TokenJob& job);
};

/// The loops that every processor with `isa` runs, and those that need its dot product of bytes.
const ByteSimd& byte_simd_for(Isa isa);
const ByteSimd& dot_product_simd_for(Isa isa);

}  // namespace shflbw::cpu
