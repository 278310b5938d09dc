#pragma once

// From a weight and the statistics of its inputs to a mask and new values. Needs no model.
// docs/method.md explains the steps. All tensors are f32 on the host.

#include <vector>

#include <shflbw/prune/search.h>

namespace shflbw {

/// Sums over the positions at which an M x K weight is applied: tokens, or the patches of images.
struct LayerStatistics {
  LayerStatistics(int64_t rows, int64_t columns);

  /// `inputs` is [N, K]. `drift` [N, M] is the wanted output minus the one that the uncut weight
  /// gives on these inputs; it may be undefined, which means zero.
  void add(const Tensor& inputs, const Tensor& drift = {});

  double count = 0;
  Tensor input_sum;    // [K]
  Tensor drift_sum;    // [M]
  Tensor gram;         // [K, K]: inputs^T inputs
  Tensor drift_cross;  // [M, K]: drift^T inputs
  /// [M]: what a squared error in each output costs. It starts as ones.
  std::vector<float> importance;
};

struct ReconstructOptions {
  /// The ridge term, as a share of the inputs' mean variance.
  double damping = 0.01;
  /// Whether the layer can add a constant to each output.
  bool has_bias = true;
  /// A mask whose row groups the search starts from.
  const Mask* previous = nullptr;
};

struct Reconstruction {
  Mask mask;
  /// Of the given weight's shape, and zero outside the mask.
  Tensor weight;
  /// [M], to be added to the bias. Zeros for a layer without one.
  Tensor bias_change;
};

/// The mask of `spec` and the values under it that come closest to the wanted outputs. The result
/// depends on the arguments alone. Statistics that are not finite are an InputError, to which the
/// caller should add the layer's name.
Reconstruction reconstruct(const Tensor& weight, const LayerStatistics& statistics,
                           const MaskSpec& spec, const ReconstructOptions& options = {});

struct ErrorPoint {
  double density = 1;
  /// The mean squared error of the outputs, weighted by their importance and summed.
  double error = 0;
};

struct ErrorCurve {
  std::vector<ErrorPoint> points;
  /// The fit at the first point that reaches the sparsity of the spec, and its error.
  Reconstruction example;
  double example_error = 0;
};

/// What reconstruction would lose at densities that fall from 1 to about `lowest_density`, or to
/// that of `spec` if it is lower. The rows are grouped for the sparsity of `spec`.
ErrorCurve error_curve(const Tensor& weight, const LayerStatistics& statistics,
                       const MaskSpec& spec, double lowest_density,
                       const ReconstructOptions& options = {});

}  // namespace shflbw
