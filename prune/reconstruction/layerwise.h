#pragma once

// The loop around the solver, for the program and for PyTorch: a model's layers are reconstructed
// one after another, in the order in which they run. prune/README.md explains the steps.

#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/prune/config.h>
#include <shflbw/prune/reconstruction/prices.h>
#include <shflbw/prune/reconstruction/progress.h>
#include <shflbw/prune/reconstruction/subject.h>

namespace shflbw::prune {

struct CutRequest {
  /// Those that run come in the order in which they first do.
  std::vector<SubjectLayer> layers;
  /// Its sparsity, min_density, refit_damping and calibration_batches apply.
  PruneConfig config;
  /// Whether batches may hold padding that their calls do not mark. It gets no gradient.
  bool hides_padding = false;
  /// May be empty.
  ProgressReport progress;
  /// They all make the same call, each with its own copy of the model, and get the same bits.
  Ranks* ranks = &single_process();
  /// If it is not null, the allocation goes by these, or leaves its own here if they are empty.
  Prices* prices = nullptr;
};

struct LayerOutcome {
  /// The sparsity that was asked for or allocated.
  double sparsity = 0;
  /// Whether the allocation could not measure the layer, and gave it the mean.
  bool is_unmeasured = false;
  /// How many batches, and tokens or pixels, it was fitted on. No positions means by magnitude.
  int64_t batches = 0;
  int64_t positions = 0;
  /// As in Reconstruction.
  double error = 0;
};

/// Finds the sparsities at which the allocated layers lose the config's share of their
/// multiply-adds with the least harm to the model's output. It changes nothing.
std::vector<LayerOutcome> allocate_layers(Subject& subject, const CutRequest& request);

/// Allocates, and then gives each layer a mask and the values under which the model as cut so far
/// comes closest to the model as it was.
std::vector<LayerOutcome> cut_layers(Subject& subject, const CutRequest& request);

}  // namespace shflbw::prune
