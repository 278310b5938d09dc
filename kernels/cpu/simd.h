#pragma once

// The inner loops of the sparse kernels. Each runs on one thread over memory that a driver chose.
// f32/README.md draws the strips, slices, planes, panels and remnants.

#include <algorithm>
#include <array>
#include <span>

#include <shflbw/kernels/activation.h>
#include <shflbw/kernels/cpu/activations.h>
#include <shflbw/kernels/cpu/isa.h>
#include <shflbw/kernels/cpu/lookahead.h>
#include <shflbw/kernels/cpu/span.h>

namespace shflbw::cpu {

inline constexpr int kMostLanes = 16;
inline constexpr int kLineFloats = 16;
/// A panel is [channels][kPanelVectors * lanes]: a few SIMD vectors of tokens for each channel.
inline constexpr int kPanelVectors = 3;
/// Wider inputs are multiplied a block at a time, so that a staged panel stays in L2.
inline constexpr int kBlockColumns = 1024;
/// Between staged tokens. The extra cache line spreads them over the sets of L1.
inline constexpr int kTokenStride = kBlockColumns + 16;

/// A last panel with so few tokens, all in one vector, is multiplied along the rows instead.
inline constexpr int kMostRemnantTokens = 8;

/// The most columns in a tile of the values' gradient.
inline constexpr int kValuesTileColumns = 8;

/// What one strip of rows keeps within one block of columns.
struct Slice {
  int count;
  int strip_rows;
  /// How many of them are real; the others pad a short group.
  int rows;
  /// The real rows of the strips before it.
  int first_row;
  /// [strip_rows]: each row's offset in an output panel, in floats. Padding repeats the last one.
  const int32_t* row_offsets;
  /// [count]: each vector's row of the staged input, and that row's offset in a panel, in bytes.
  const uint16_t* slots;
  const uint32_t* panel_offsets;
  /// [count][at most a vector of rows] of `storage`. A second vector's values are `plane_size` on.
  const void* values;
  int64_t plane_size;
  DType storage;
  /// [strip_rows]: where the sums start. Null after the first block: they go on from the output.
  const float* bias;
};

/// The first slice, and the second too if it keeps the same columns, as strips of one group do. The
/// two then take turns over those columns while they are in L1.
inline std::span<const Slice> leading_pair(std::span<const Slice> slices) {
  const bool is_pair =
      slices.size() > 1 && slices[1].slots == slices[0].slots && slices[1].count == slices[0].count;
  return slices.first(is_pair ? 2 : 1);
}

/// An Epilogue as the inner loops see it. The residual, if any, is laid out like the output.
struct EpilogueView {
  const float* residual = nullptr;
  Activation activation = Activation::kNone;

  /// For the part of the output that starts at `offset`.
  EpilogueView at(int64_t offset) const {
    return {residual ? residual + offset : nullptr, activation};
  }
};

/// One panel of input and of output, for some slices.
struct PanelJob {
  const float* input;
  /// How many of the panel's vectors hold tokens.
  int vectors;
  float* output;
  EpilogueView epilogue;
  /// Each is null, or as many floats as the output panel has, to be prefetched along the way.
  const float* next_output;
  const float* next_residual;
  /// Whether each tile starts by prefetching its own rows of the output and the residual.
  bool starts_cold;
};

struct Lookaheads {
  Lookahead weights;
  Lookahead input;
};

/// How to build one vector of a staged panel: the union of some picks, else zero. A pick takes
/// lanes from one unaligned vector of a channel of the input.
struct Stitch {
  int32_t first_pick;
  int16_t picks;
  /// Its lanes all stay in place, as with a stride of 1.
  bool only_masks;
};

/// What one panel of output pixels reads under each tap of a window.
struct PanelPicks {
  /// [taps][vectors of a panel]
  const Stitch* stitches;
  /// [picks]: where each one's vector starts in channel 0, in values.
  const int64_t* sources;
  /// [picks][lanes]: the source's lane for each lane of the result; negative for none.
  const int8_t* lanes;
  /// Added to each source, which then stops at `last_source`.
  int64_t shift;
  int64_t last_source;

  int64_t source(int64_t pick) const { return std::min(sources[pick] + shift, last_source); }
};

/// Builds the first `vectors` vectors of each row of a staged panel, or adds them back to `input`.
struct StitchJob {
  float* input;
  PanelPicks picks;
  int vectors;
  /// [taps + 1]: where each tap's rows start in `channel_offsets` and `staged`.
  std::span<const int32_t> tap_starts;
  const int32_t* channel_offsets;
  float* staged;
};

/// One panel of the backward pass, for the slices of one block. A null gradient is left out.
struct GradientJob {
  /// [rows][width], with zeros from the last token to the end of its vector.
  const float* output_grad;
  int tokens;
  /// [slots][width]: the staged input, and the sums of its gradient.
  const float* input;
  float* input_grad;
  /// The start of the values that the slices point into, and the sums of their gradient.
  const float* values;
  float* values_grad;
  /// The plain rows of the next panel.
  Lookahead next_output_grad;
  Lookahead next_input;
  Lookahead next_input_grad;
};

/// One head of one sequence, in panels of any width.
struct HeadJob {
  /// [3 * width] channels, and [width].
  const float* projections;
  float* output;
  int64_t panel_width;
  int64_t width;
  int64_t head_width;
  int64_t length;
  float scale;
  /// Between the mask's queries; 0 if they share a row.
  int64_t mask_stride;
  const float* mask = nullptr;
  int64_t first_token = 0;
  int64_t first_channel = 0;
  bool is_last_sequence = false;

  /// Of the head's copies, [channels][tokens]. A row has room for a vector past its end.
  int64_t row_floats() const { return round_up(length, kMostLanes) + kMostLanes; }
  int64_t copy_floats() const { return round_up(head_width, kMostLanes) * row_floats(); }
  /// Of the scores of one panel of queries, and of its part of the mask.
  int64_t score_floats() const { return row_floats() * kPanelVectors * kMostLanes; }
  int64_t scratch_floats() const { return 4 * copy_floats() + 2 * score_floats(); }
};

/// Panels of f32 that are some vectors wide, with the moves between them and plain tokens.
struct PanelFormat {
  int lanes;
  int vectors;
  /// Transpose at most a panel's width of tokens, which lie `stride` floats apart.
  void (*to_panel)(const float* plain, int64_t stride, int tokens, int64_t channels, float* panel);
  void (*from_panel)(const float* panel, int tokens, int64_t channels, float* plain, int64_t stride,
                     EpilogueView epilogue);
  /// output[row] = epilogue(sums[positions[row]]) for one token. Null positions leave rows in
  /// place.
  void (*unshuffle)(const float* sums, const int32_t* positions, int64_t rows, float* output,
                    EpilogueView epilogue);
  /// Both sum in the same order. The target may be the source.
  void (*normalize_token)(const float* source, const Normalization& norm, float* target);
  void (*normalize_panel)(const float* source, int tokens, const Normalization& norm,
                          float* target);

  int panel_width() const { return vectors * lanes; }
  Layout layout() const {
    return {Layout::Order::kPanels, DType::kF32, static_cast<uint8_t>(panel_width())};
  }
};

/// The loops as compiled for one instruction set.
struct Simd : PanelFormat {
  /// Rows of the panel kernel's register tile.
  int tile_rows;

  /// The values must be f32.
  void (*multiply_panel)(std::span<const Slice> slices, const PanelJob& job, Lookaheads& ahead);
  /// The same for a remnant of `tokens`, given strips of two vectors.
  void (*multiply_remnant)(std::span<const Slice> slices, const PanelJob& job, int tokens);
  /// f16 to f32, rounding `count` up to whole vectors.
  void (*widen)(const void* halves, int64_t count, float* floats);
  /// `staged` is [tokens][kTokenStride]. Writes strip_rows sums for each slice and token.
  void (*multiply_tokens)(std::span<const Slice> slices, const float* staged, int tokens,
                          float* sums, int64_t sums_stride);
  void (*stitch)(const StitchJob& job);

  void (*attend_head)(const HeadJob& job, float* scratch);

  /// The backward pass; see kernels/cpu/training.
  void (*add_gradients)(std::span<const Slice> slices, GradientJob& job);
  void (*unstitch)(const StitchJob& job);
};

const Simd& simd_for(Isa isa);

}  // namespace shflbw::cpu
