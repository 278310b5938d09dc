#pragma once

#include <vector>

#include <shflbw/kernels/cpu/int8/byte_panels.h>
#include <shflbw/kernels/cpu/window_plan.h>

namespace shflbw::cpu {

/// Stages the bytes under a window, a panel of output pixels at a time.
///
/// Moving bytes between lanes is slow, so a stride of s is taken out first: the image is split into
/// its s x s phases, which become channels. Over those the window has a stride of 1, and each tap
/// is a shifted load and a mask.
class ByteWindow {
 public:
  /// What lies outside the image: 0 for a sum, and the lowest byte for a maximum.
  enum class Padding : uint8_t { kZero, kLowest };

  /// `is_kept` has a flag for each column (channel, y, x) of the filters. Only those are staged.
  ByteWindow(const ConvGeometry& window, const std::vector<uint8_t>& is_kept, Padding padding,
             const ByteSimd& simd);

  /// [K]: each kept column's row in a staged panel.
  const std::vector<int32_t>& slot_of() const { return slot_of_; }
  /// The size of a staged panel; 0 if panels are read where they lie.
  int64_t staged_bytes() const {
    return reads_in_place_ ? 0 : block_.slots() * simd_.panel_width();
  }

  /// The input of one call, as stage() takes it.
  struct Prepared {
    /// The caller's bytes, or their phases.
    BytePanels bytes;
    Memory phases = {};
    std::shared_ptr<const WindowPlan> plan = {};
  };

  Prepared prepare(const BytePanels& images, const Context& context) const;
  /// The staged panel, which is in `scratch` or in `prepared`. `scales` are the output panel's.
  const uint8_t* stage(const Prepared& prepared, int64_t panel, const PanelScales& scales,
                       uint8_t* scratch) const;

  int64_t bytes() const { return 3 * std::ssize(slot_of_) * int64_t{sizeof(int32_t)}; }

 private:
  void assign_slots(const std::vector<uint8_t>& is_kept);
  Prepared split_into_phases(const BytePanels& images, const Context& context) const;
  const uint8_t* padding_of(const PanelScales& scales) const;

  const ByteSimd& simd_;
  ConvGeometry window_;
  Padding padding_;
  int64_t channels_;
  /// In each direction. A single tap without padding reads only one.
  int64_t phases_;
  /// The window over the phases.
  ConvGeometry shifts_;
  bool reads_in_place_;
  std::vector<int32_t> slot_of_;
  ColumnBlock block_;
  ColumnBlock phase_block_;
};

}  // namespace shflbw::cpu
