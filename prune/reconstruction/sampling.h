#pragma once

// What a reconstruction records of a model, whichever framework runs that model.

#include <span>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

/// About the most memory that the samples of all layers take.
inline constexpr int64_t kRecordingBytes = int64_t{3} << 29;

/// An M x K weight, and how many tokens or pixels a batch applies it to.
struct SampledLayer {
  int64_t rows = 0;
  int64_t columns = 0;
  int64_t positions_a_batch = 0;
};

/// A layer is recorded on the first so many batches, at this share of their positions.
struct Sample {
  int64_t batches = 0;
  double share = 1;
};

/// A sample for each layer, out of `batches` batches.
std::vector<Sample> choose_samples(std::span<const SampledLayer> layers, int64_t batches);

/// Ascending positions below `count`, for a layer's `call`-th product in a batch.
std::vector<int64_t> sample_positions(int64_t count, double share, int64_t batch, int64_t call);

struct ProbeGradient {
  Tensor values;
  int64_t predictions = 0;
};

/// A random gradient at the logits [..., classes] with the covariance that the loss's gradient has
/// when labels are drawn from the model's own probabilities p: diag(p) - p p^T. Drawing the labels
/// themselves would give almost nothing but zeros on a confident model. It is zero where the
/// i32 `padding_marks`, if there are any, are negative.
ProbeGradient probe_gradient(const Tensor& logits, const Tensor& padding_marks, uint64_t seed);

/// Each output's importance, from the sum of its squared gradients over so many predictions.
std::vector<double> importance_from(std::vector<double> squared_gradients, double predictions);

}  // namespace shflbw::prune
