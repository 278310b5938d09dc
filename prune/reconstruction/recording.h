#pragma once

#include <map>
#include <optional>
#include <span>
#include <vector>

#include <shflbw/layers/affine.h>
#include <shflbw/prune/calibration.h>
#include <shflbw/prune/reconstruct.h>
#include <shflbw/prune/reconstruction/sampling.h>

namespace shflbw::prune {

/// What some layers computed on the calibration batches, at a sample of their positions, and how
/// much each of their outputs mattered. The layers can then be changed one after another, and each
/// be compared with what it gave. While this lives the model is packed, in evaluation mode. Each
/// rank takes one batch in so many, and all get the statistics of the whole.
class Recording {
 public:
  Recording(const ScheduleContext& context, int64_t batches, std::span<Weight* const> weights,
            Ranks& ranks);

  /// Indices into `weights`, in the order in which they first ran. It lacks those that did not.
  const std::vector<size_t>& order() const { return order_; }
  const Affine& layer(size_t index) const { return tracks_[index].layer.value(); }

  /// Runs the model as it is now up to the last of the layers, and frees what was recorded of them.
  /// The drift is measured before the activation, so it includes batch norm and any residual. The
  /// layers' weights are left unpacked.
  std::vector<LayerStatistics> take_statistics(std::span<const size_t> indices);

 private:
  /// One product of a layer: the positions that are kept of it, and the sums there [positions, M].
  struct Call {
    std::vector<int64_t> positions;
    Tensor sums;
    /// Whether a gradient reached each of the product's positions; empty if none came at all.
    std::vector<uint8_t> reached;
  };

  struct Track {
    Weight* weight = nullptr;
    std::optional<Affine> layer;
    /// The most in any of the first few batches.
    int64_t positions_a_batch = 0;
    Sample sample;
    std::map<int64_t, std::vector<Call>> calls;  // By batch.
    /// [M]: the sum of the squared gradients.
    std::vector<double> importance;
  };

  void add_track(Weight& weight);
  void track_partners();
  /// Finds the order and the sizes, and returns whether the batches may hold padding.
  bool survey(int64_t batches);
  void choose_samples(int64_t batches);
  /// Returns the number of predictions whose gradients it took.
  int64_t record(int64_t batch, bool with_gradients);
  Variable record_call(Track& track, int64_t batch, const Variable& sum);
  void finish_importance(int64_t predictions);
  void compare_call(const Track& track, const Call& call, const Tensor& input, const Tensor& sums,
                    LayerStatistics& statistics) const;
  void compare(std::span<const size_t> indices, int64_t batch,
               std::vector<LayerStatistics>& statistics) const;
  void finish_statistics(size_t index, LayerStatistics& statistics);

  const ScheduleContext& context_;
  Ranks& ranks_;
  CalibrationScope scope_;
  std::vector<Track> tracks_;
  std::vector<size_t> order_;
  bool has_padding_ = false;
};

}  // namespace shflbw::prune
