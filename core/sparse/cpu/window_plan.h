#pragma once

#include <vector>

#include <shflbw/core/sparse/cpu/panels.h>
#include <shflbw/core/sparse/cpu/strip_matrix.h>

namespace shflbw::cpu {

/// Stitches the panels of an implicit GEMM: for each output pixel, the input pixel under a tap, or
/// zero. Which lane goes where is the same in every channel and repeats every few images, so it is
/// worked out once for an input shape. That covers every window, stride and padding alike.
class WindowPlan {
 public:
  /// `images` is [N, H, W, C].
  WindowPlan(const Shape& images, const ConvGeometry& window, const Simd& simd);

  /// Whether this plan also serves `images`.
  bool covers(const Shape& images) const;

  /// Writes those `vectors` of an output panel to the start of each row of `staged`, which is
  /// [block.slots()][panel width]. `input` is in panels.
  void stitch(const Tensor& input, const ColumnBlock& block, int64_t panel, Span vectors,
              float* staged) const;

  /// One past the last input panel that output panels up to this one read.
  int64_t input_end(int64_t panel) const;

 private:
  /// The input pixel under a tap, or -1.
  int64_t source_pixel(int64_t pixel, int64_t tap) const;
  void add_stitch(int64_t first_pixel, int64_t tap);

  Shape images_;
  ConvGeometry window_;
  const Simd* simd_;
  int64_t output_height_;
  int64_t output_width_;
  /// After this many images, input and output both start a new panel.
  int64_t period_images_;
  int64_t period_input_panels_;
  int64_t period_output_panels_;
  std::vector<LanePick> picks_;
  /// [panels][taps][kPanelVectors]
  std::vector<Stitch> stitches_;
  std::vector<int64_t> input_ends_;
};

}  // namespace shflbw::cpu
