#pragma once

// The layout that sparse kernels hand to each other. Tokens (or the pixels of all images, in order)
// are cut into panels, and a panel is [channels][width]. A tensor's layout number is that width.
// SIMD vectors past the last token are never written, and nothing depends on their values.

#include <algorithm>

#include <shflbw/core/sparse/cpu/simd.h>
#include <shflbw/core/sparse/cpu/threads.h>

namespace shflbw::cpu {

/// How a number of tokens falls into panels.
struct PanelGrid {
  PanelGrid(int64_t token_count, const PanelFormat& format)
      : tokens(token_count), lanes(format.lanes), width(format.panel_width()) {}

  int64_t panels() const { return ceil_div(tokens, width); }
  int tokens_in(int64_t panel) const {
    return static_cast<int>(std::min<int64_t>(width, tokens - panel * width));
  }
  int vectors_in(int64_t panel) const {
    return static_cast<int>(ceil_div(tokens_in(panel), lanes));
  }
  /// Where a token lies in channel 0.
  int64_t offset_of(int64_t token, int64_t channels) const {
    return token / width * channels * width + token % width;
  }

  int64_t tokens;
  int lanes;
  int width;
};

Tensor empty_panels(const Shape& shape, const PanelFormat& format);

/// The tensor itself if it is in this layout already.
Tensor as_panels(const Tensor& tensor, const PanelFormat& format);

/// `epilogue` is in the plain layout.
Tensor panels_to_plain(const Tensor& panels, const PanelFormat& format, EpilogueView epilogue);

inline float* floats_of(const Tensor& tensor) {
  return static_cast<float*>(tensor.raw());
}

/// Calls `work(panel, scratch)` for each panel, on as many threads as `cycles` in all repay.
template <class Work>
void for_each_panel(const PanelGrid& grid, int64_t cycles, int64_t scratch_floats,
                    const Work& work) {
  const auto parts = static_cast<int>(std::min<int64_t>(threads_for(cycles), grid.panels()));
  const std::vector<Tensor>& scratch = scratch_for(parts, scratch_floats);
  run_parts(parts, [&](int part) {
    const Span panels = Span{0, grid.panels()}.part(part, parts);
    for (int64_t panel = panels.begin; panel < panels.end; ++panel)
      work(panel, floats_of(scratch[part]));
  });
}

using Unshuffle = decltype(Simd::unshuffle);

/// The last step for a few tokens: `output` [..., rows] = epilogue(sums[positions[row]]), where
/// each token's sums lie `stride` apart.
void unshuffle_tokens(Unshuffle unshuffle, const float* sums, int64_t stride,
                      const int32_t* positions, const Tensor& output, EpilogueView epilogue);

}  // namespace shflbw::cpu
