#pragma once

// The layout that kernels hand to each other. Tokens (or the pixels of all images, in order) are
// cut into panels, and a panel is [channels][width]. SIMD vectors past the last token are never
// written, and nothing depends on their values.

#include <algorithm>

#include <shflbw/kernels/cpu/activations.h>
#include <shflbw/kernels/cpu/simd.h>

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

/// The loops for a layout of panels, whether of f32 or of bytes. Throws if this processor has none.
const PanelFormat& format_of(Layout panels);

/// Throws unless the norm has a gain and a bias for each channel.
void require_fit(const Normalization& norm, int64_t channels);

/// The last step for a few tokens: `output` [..., rows] = epilogue(sums[positions[row]]), where
/// each token's sums lie `stride` apart.
void unshuffle_tokens(const PanelFormat& format, const float* sums, int64_t stride,
                      const int32_t* positions, const Activations& output, EpilogueView epilogue,
                      const Context& context);

/// `epilogue` is in the plain layout.
void panels_to_plain(const Activations& panels, const Activations& plain, EpilogueView epilogue,
                     const Context& context);

}  // namespace shflbw::cpu
