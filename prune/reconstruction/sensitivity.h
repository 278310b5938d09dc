#pragma once

// How much each output of a layer, and each token, matters to the model's predictions.

#include <map>
#include <span>
#include <vector>

#include <shflbw/prune/reconstruction/rounds.h>
#include <shflbw/prune/reconstruction/subject.h>

namespace shflbw::prune {

/// A random gradient at the logits [examples, ..., classes] with the covariance that the loss's
/// gradient has when labels are drawn from the model's own probabilities p: diag(p) - p p^T. It is
/// zero where the i32 `padding_marks`, if there are any, are negative.
Tensor probe_gradient(const Tensor& logits, const Tensor& padding_marks, uint64_t seed);

/// What the gradients of the calibration batches say. A rank has the weights of its own batches.
class Sensitivity {
 public:
  /// With `hides_padding`, a position that no gradient reaches is padding.
  Sensitivity(std::span<const SubjectLayer> layers, bool hides_padding);

  /// Runs a batch. Every rank must add() what this finds.
  Findings weigh(Subject& subject, int64_t batch);
  void add(const Findings& findings);

  /// [M]: the mean squared gradient of each output. Empty if no gradient reached the layer.
  std::vector<float> importance(size_t layer) const;
  /// For each row of a call's outputs; their mean over an example is one. Empty if not known.
  std::span<const float> weights(const LayerCall& call, int64_t batch) const;

 private:
  struct Track {
    std::vector<double> squares;
    double positions = 0;
    /// By the batch and the call's number.
    std::map<std::pair<int64_t, int64_t>, std::vector<float>> weights;
  };

  std::span<const SubjectLayer> layers_;
  bool hides_padding_;
  std::vector<Track> tracks_;
};

}  // namespace shflbw::prune
