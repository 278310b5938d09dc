#pragma once

#include <vector>

#include <shflbw/core/check.h>
#include <shflbw/prune/reconstruction/layerwise.h>
#include <shflbw/prune/reconstruction/recording.h>
#include <shflbw/prune/reconstruction/sampling.h>
#include <shflbw/prune/reconstruction/sensitivity.h>

namespace shflbw::prune {

/// Runs the subject on the calibration batches, and turns what its layers do into statistics.
class Sampler {
 public:
  Sampler(Subject& subject, const CutRequest& request);

  const Sample& sample(size_t layer) const { return samples_[layer]; }
  bool has_gradients(size_t layer) const { return !sensitivity_.importance(layer).empty(); }

  /// Finds what matters to the output. It comes first.
  void weigh(WorkMeter& meter);
  /// Keeps the sums of the layers that are to be fitted, as they are now.
  void record(WorkMeter& meter);
  /// Runs the model as it is now up to the last of `layers`, on one in `thinning` of their batches.
  /// If they were recorded, the drift is taken from their recordings, which are then freed.
  std::vector<LayerStatistics> take_statistics(const std::vector<size_t>& layers, int64_t thinning,
                                               WorkMeter& meter);

  /// Estimates in multiply-adds: of one forward pass, of weigh() and record(), and of taking a
  /// layer's statistics.
  double pass_work() const { return pass_work_; }
  double weighing_work() const;
  double recording_work() const;
  double statistics_work(size_t layer, int64_t thinning) const;

 private:
  /// Those of `layers` that use the batch.
  std::vector<size_t> using_batch(std::vector<size_t> layers, int64_t batch,
                                  int64_t thinning) const;
  /// Shows `visit` the calls of the pass's layers, with their draws.
  void watch(Pass pass, const std::function<void(const LayerCall&, const Draw&)>& visit);
  int64_t batches_of(size_t layer, int64_t thinning) const;
  Findings take_rows(const std::vector<size_t>& layers, int64_t batch);

  Subject& subject_;
  const CutRequest& request_;
  std::vector<Sample> samples_;
  Sensitivity sensitivity_;
  /// Empty until record().
  std::vector<Recording> recordings_;
  int64_t weighed_batches_ = 0;
  int64_t sampled_batches_ = 0;
  double pass_work_ = 0;
};

/// An estimate for fitting a layer to its statistics, in multiply-adds.
double solving_work(const SubjectLayer& layer);

/// Adds the layer's name to an InputError from `work`.
template <class Work>
auto naming_layer(const SubjectLayer& layer, const Work& work) {
  try {
    return work();
  } catch (const InputError& error) {
    fail_input("cannot prune '{}': {}", layer.name, error.what());
  }
}

}  // namespace shflbw::prune
