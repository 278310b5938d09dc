#pragma once

// From a weight and the statistics of its inputs to a mask and new values. Needs no model.
// prune/README.md explains the steps. All tensors are f32 on the host. A result depends on the
// arguments alone. Statistics that are not finite are an InputError, to which the caller should add
// the layer's name.

#include <vector>

#include <shflbw/prune/reconstruction/statistics.h>
#include <shflbw/prune/search.h>

namespace shflbw {

/// Least squares shrinks a row's outputs. It can be scaled up to the variance that it would have
/// without the mask, or to the wanted one, which also makes up for what earlier layers have lost.
enum class Variance : uint8_t { kAsFitted, kOfBestDense, kOfWanted };

struct ReconstructOptions {
  /// The ridge term, as a share of what a typical input adds to the outputs' variance.
  double damping = 0.01;
  /// Whether the layer can add a constant to each output.
  bool has_bias = true;
  /// A mask whose row groups the search starts from.
  const Mask* previous = nullptr;
  Variance variance = Variance::kAsFitted;
  /// Whether the ridge term also counts what an input's mean adds to the outputs.
  bool damps_means = false;
};

struct Reconstruction {
  Mask mask;
  /// Of the given weight's shape, and zero outside the mask.
  Tensor weight;
  /// [M], to be added to the bias. Zeros for a layer without one.
  Tensor bias_change;
  /// The root mean square of the error that the mask causes, over that of the outputs.
  double error = 0;
};

/// The mask of `spec` and the values under it that come closest to the wanted outputs.
Reconstruction reconstruct(const Tensor& weight, const LayerStatistics& statistics,
                           const MaskSpec& spec, const ReconstructOptions& options = {});

/// The values that come closest under a given mask, for a layer without a bias.
Tensor refit(const Tensor& weight, const LayerStatistics& statistics, const Mask& mask,
             double damping);

struct ErrorPoint {
  double density = 1;
  /// The mean squared error of the outputs, weighted by their importance and summed.
  double error = 0;
};

struct ErrorCurve {
  std::vector<ErrorPoint> points;
  /// The fit at the sparsity of the spec, and the curve's error there.
  Reconstruction example;
  double example_error = 0;
};

/// What reconstruction would lose at densities that fall from 1 to `lowest_density`. The rows are
/// grouped for the sparsity of `spec`.
ErrorCurve error_curve(const Tensor& weight, const LayerStatistics& statistics,
                       const MaskSpec& spec, double lowest_density,
                       const ReconstructOptions& options = {});

}  // namespace shflbw
