#pragma once

#include <shflbw/kernels/cpu/simd.h>

namespace shflbw::cpu {

/// The tokens of one share, as panels. Where the share's ends cut a panel, it has only a part.
class SharePanels {
 public:
  /// Without `lays_own`, they are the panels of the product's tensors.
  SharePanels(Span tokens, const Simd& simd, bool lays_own)
      : tokens_(tokens),
        lanes_(simd.lanes),
        width_(simd.panel_width()),
        shift_(lays_own ? tokens.begin % width_ : 0) {}

  Span all() const { return {tokens_.begin / width_, ceil_div(tokens_.end - shift_, width_)}; }
  int tokens_in(int64_t panel) const {
    return static_cast<int>(std::min(tokens_.end, start(panel + 1)) - first_token(panel));
  }
  int vectors_in(int64_t panel) const { return vectors_for(tokens_in(panel)); }
  Span vector_span(int64_t panel) const {
    const int first = vectors_for(skipped(panel));
    return {first, first + vectors_in(panel)};
  }
  /// Where the share's first token of a panel lies in `tensor`, in floats.
  int64_t offset_in(const Activations& tensor, int64_t panel) const {
    const int64_t channels = tensor.channels();
    if (tensor.layout.is_plain()) return first_token(panel) * channels;
    return start(panel) * channels + skipped(panel);
  }

 private:
  int64_t start(int64_t panel) const { return panel * width_ + shift_; }
  int64_t first_token(int64_t panel) const { return std::max(tokens_.begin, start(panel)); }
  int64_t skipped(int64_t panel) const { return first_token(panel) - start(panel); }
  /// Rounds up without a division, which would show in the time of a small panel.
  int vectors_for(int64_t tokens) const {
    int vectors = 0;
    while (vectors * lanes_ < tokens) ++vectors;
    return vectors;
  }

  Span tokens_;
  int64_t lanes_;
  int64_t width_;
  int64_t shift_;
};

}  // namespace shflbw::cpu
