#pragma once

#include <map>
#include <vector>

#include <shflbw/prune/allocation.h>
#include <shflbw/prune/reconstruction/sampler.h>

namespace shflbw::prune {

/// Measures what each depth of cut in each allocated layer would do to the model's output.
///
/// A layer's error curve treats its positions and outputs as independent. They are not: before a
/// pooling, for one, the errors of all positions add up. So each layer is also fitted once, at the
/// mean sparsity, and gradients on other batches tell how far that fit would move the predictions.
/// The curve is scaled to agree. One backward pass serves all the layers.
class Pricing {
 public:
  Pricing(Subject& subject, const CutRequest& request, Sampler& sampler);

  /// An estimate for measure(), in multiply-adds.
  double work() const;
  /// By the layer's number. It lacks those that met no input or no gradient.
  std::map<size_t, PricedLayer> measure(WorkMeter& meter);

 private:
  struct Trial {
    std::vector<ErrorPoint> curve;
    /// The curve's error at the fit, and what the fit changes: [M, K] and [M].
    double error = 0;
    Tensor weight_change;
    Tensor bias_change;
    /// The squared change of the predictions, summed over the examples, if any gradient came.
    std::optional<double> effect;
  };

  void try_cuts(const std::vector<size_t>& layers, WorkMeter& meter);
  Findings try_cut(size_t layer, const LayerStatistics& statistics) const;
  Findings probe(int64_t batch) const;
  /// The positions of a layer in the probed batches.
  double probed_positions(size_t layer) const;
  /// The probed effect over the one that the curve predicts.
  double correction(size_t layer) const;

  Subject& subject_;
  const CutRequest& request_;
  Sampler& sampler_;
  std::vector<size_t> layers_;
  /// A curve comes from one in so many of a layer's batches, and effects from the last batches.
  int64_t thinning_;
  int64_t probed_batches_;
  std::map<size_t, Trial> trials_;
};

}  // namespace shflbw::prune
