#pragma once

// Which tokens or pixels a layer is fitted on.

#include <span>
#include <vector>

#include <shflbw/prune/reconstruction/subject.h>

namespace shflbw::prune {

/// About the most memory that the recorded sums of all layers take.
inline constexpr int64_t kRecordingBytes = int64_t{1} << 30;
/// The most that a Subject keeps of the inputs of blocks. Other batches run from the start.
inline constexpr int64_t kBlockInputBytes = int64_t{3} << 28;

/// A layer is sampled on the first so many batches, at this share of their positions.
struct Sample {
  int64_t batches = 0;
  double share = 1;
  /// A batch that is far larger than those surveyed gives about this many.
  double most_a_call = 0;
};

/// A sample for each layer, out of `batches` batches. Only those to be fitted get any.
std::vector<Sample> choose_samples(std::span<const SubjectLayer> layers, int64_t batches);

/// The rows of the call's outputs that are not known to be padding.
std::vector<int64_t> real_positions(const LayerCall& call);

struct Draw {
  /// Ascending rows of the call's outputs.
  std::vector<int64_t> positions;
  /// What each then counts in a fit.
  std::vector<float> weights;
};

/// Draws positions with chances that rise with `weights`, which has one for each row of the
/// call's outputs, or else is ignored. The same arguments give the same draw.
Draw draw_positions(const LayerCall& call, std::span<const float> weights, const Sample& sample,
                    int64_t batch);

}  // namespace shflbw::prune
