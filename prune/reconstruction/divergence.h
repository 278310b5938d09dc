#pragma once

#include <vector>

#include <shflbw/layers/affine.h>
#include <shflbw/prune/reconstruct.h>
#include <shflbw/prune/schedule.h>

namespace shflbw::prune {

/// Measures how far a change to one layer moves the predictions of a packed model.
class DivergenceMeter {
 public:
  /// Notes the model's present logits on the first so many calibration batches.
  DivergenceMeter(const ScheduleContext& context, int64_t batches);

  /// The Kullback-Leibler divergence from those, as a mean over the predictions, while `layer` is
  /// replaced by `fitted`. The layer is left as it was, and packed.
  double with(const Affine& layer, const Reconstruction& fitted,
              const LayerStatistics& statistics) const;

 private:
  std::vector<CalibrationBatch> batches_;
  std::vector<Tensor> logits_;
  int64_t predictions_ = 0;
};

}  // namespace shflbw::prune
