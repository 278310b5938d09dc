#pragma once

// The inner loops of the sparse kernels. Each runs on one thread over memory that a driver chose.

#include <array>

#include <shflbw/core/cpu/isa.h>
#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/sparse/cpu/lookahead.h>
#include <shflbw/core/sparse/cpu/span.h>

namespace shflbw::cpu {

inline constexpr int kMostLanes = 16;
inline constexpr int kLineFloats = 16;
/// A panel is [channels][kPanelVectors * lanes]: a few SIMD vectors of tokens for each channel.
inline constexpr int kPanelVectors = 3;
/// Wider inputs are multiplied a block at a time, so that a staged panel stays in L2.
inline constexpr int kBlockColumns = 1024;
/// Between staged tokens. The extra cache line spreads them over the sets of L1.
inline constexpr int kTokenStride = kBlockColumns + 16;

/// What one strip of rows keeps within one block of columns.
struct Run {
  int count;
  int strip_rows;
  /// [count]: each vector's row of the staged input, and that row's offset in a panel, in bytes.
  const uint16_t* slots;
  const uint32_t* panel_offsets;
  /// [count][strip_rows] of `storage`.
  const void* values;
  DType storage;
  /// [strip_rows]: where the sums start. Null after the first block: they go on from the output.
  const float* bias;
};

/// The end of the epilogue. The residual, if any, is laid out like the output.
struct Finish {
  const float* residual = nullptr;
  Activation activation = Activation::kNone;

  /// For the part of the output that starts at `offset`.
  Finish at(int64_t offset) const { return {residual ? residual + offset : nullptr, activation}; }
};

/// One run times one panel.
struct PanelJob {
  Run run;
  const float* panel;
  /// How many of the panel's vectors hold tokens.
  int vectors;
  /// [strip_rows]: each row's place in `output`, which is a panel too; -1 for padding.
  const int32_t* rows;
  float* output;
  Finish finish;
  /// Null, or a panel whose kept rows are to be prefetched.
  const float* next_panel;
};

/// Picks lanes from two vectors of a channel of the input.
struct LanePick {
  /// In floats, for channel 0.
  std::array<int64_t, 2> sources;
  /// Below `lanes` from the first source, above from the second; negative for neither.
  std::array<int8_t, kMostLanes> lanes;
};

/// Builds one vector of a staged panel for each of `channels`: the union of the picks, else zero.
struct StitchJob {
  const float* input;
  /// Added to each source, which then stops at `last_source`.
  int64_t shift;
  int64_t last_source;
  const LanePick* picks;
  int pick_count;
  const int32_t* channels;
  int channel_count;
  float* staged;
};

/// The loops as compiled for one instruction set.
struct Simd {
  int lanes;
  /// Rows of the panel kernel's register tile.
  int tile_rows;

  void (*multiply_panel)(const PanelJob& job, Lookahead& weights, Lookahead& activations);
  /// `staged` is [tokens][kTokenStride]. Writes strip_rows sums for each token.
  void (*multiply_tokens)(const Run& run, const float* staged, int tokens, float* sums,
                          int64_t sums_stride);
  /// output[row] = finish(sums[positions[row]]) for one token.
  void (*unshuffle)(const float* sums, const int32_t* positions, int64_t rows, float* output,
                    Finish finish);

  /// Transpose at most a panel's width of tokens, which lie `stride` floats apart.
  void (*to_panel)(const float* plain, int64_t stride, int tokens, int64_t channels, float* panel);
  void (*from_panel)(const float* panel, int tokens, int64_t channels, float* plain, Finish finish);
  void (*stitch)(const StitchJob& job);

  int panel_width() const { return kPanelVectors * lanes; }
};

const Simd& simd_for(Isa isa);

}  // namespace shflbw::cpu
