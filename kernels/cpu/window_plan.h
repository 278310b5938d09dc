#pragma once

#include <vector>

#include <shflbw/kernels/cpu/simd.h>

namespace shflbw::cpu {

/// What the loop that follows a plan can do.
struct PickRule {
  /// Lanes that stay in place need only a mask, but their vector may start before the input does.
  /// kMayMove keeps them in place where two picks inside the input are enough.
  enum class Lanes : uint8_t { kMayMove, kMove, kStay };

  /// Of one pick, and of a panel.
  int lanes;
  int width;
  Lanes placing;
};

/// A part of the input that is staged at once. Its rows, the slots, run over the taps of the
/// window and then over channels.
struct ColumnBlock {
  /// The slots of the blocks before it. For a pointwise weight, also its first channel.
  int64_t first_slot = 0;
  /// [slots]: the offset of each one's channel in an input panel, in values.
  std::vector<int32_t> channel_offsets;
  /// [taps + 1]: where each tap's slots start.
  std::vector<int32_t> tap_starts;

  int64_t slots() const { return std::ssize(channel_offsets); }
};

/// Plans the panels of an implicit GEMM: for each output pixel, the input pixel under a tap, or
/// none. Which lane goes where is the same in every channel and repeats every few images, so it is
/// worked out once for an input shape. That covers every window, stride and padding alike.
class WindowPlan {
 public:
  /// `images` and `output` are [N, H, W, C]. The window's padding is that of the top and the left,
  /// and the output's size implies the rest.
  WindowPlan(Shape images, const ConvGeometry& window, const Shape& output, const PickRule& rule);

  /// The same, but made only once for each workspace.
  static std::shared_ptr<const WindowPlan> remembered(const Shape& images,
                                                      const ConvGeometry& window,
                                                      const Shape& output, const PickRule& rule,
                                                      Workspace& workspace);
  int64_t bytes() const;

  /// For an output panel, from an input of `images` images in panels.
  PanelPicks picks_of(int64_t panel, int64_t images) const;

  /// One past the last input panel that output panels up to this one read.
  int64_t input_end(int64_t panel) const;

 private:
  /// The input pixel under a tap, or -1.
  int64_t source_pixel(int64_t pixel, int64_t tap) const;
  /// Where a pixel lies in channel 0.
  int64_t offset_of(int64_t pixel) const;
  void add_stitch(int64_t first_pixel, int64_t tap);
  /// Covers `offsets`, one for each lane and negative for none, with as few picks as it can.
  Stitch add_picks(const std::vector<int64_t>& offsets, bool in_place);

  Shape images_;
  ConvGeometry window_;
  PickRule rule_;
  int64_t output_height_;
  int64_t output_width_;
  /// After this many images, input and output both start a new panel.
  int64_t period_images_;
  int64_t period_input_panels_;
  int64_t period_output_panels_;
  /// As in PanelPicks; the stitches of all panels of a period follow each other.
  std::vector<Stitch> stitches_;
  std::vector<int64_t> sources_;
  std::vector<int8_t> lanes_;
  std::vector<int64_t> input_ends_;
};

}  // namespace shflbw::cpu
