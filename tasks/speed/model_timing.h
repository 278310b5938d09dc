#pragma once

// A pruned model on the sparse kernels against the same weights on the dense ones.

#include <string>
#include <vector>

#include <shflbw/tasks/model.h>

namespace shflbw {

inline constexpr double kUsualTimingSeconds = 2;

double median(std::vector<double> values);

inline double median_ms(const std::vector<double>& seconds) {
  return 1000 * median(seconds);
}

/// Median times of one run of the workload.
struct Timing {
  double dense_ms = 0;
  double sparse_ms = 0;
  /// Whether either side's samples disagree too much to trust; see scatter.h.
  bool is_scattered = false;

  /// From each side's samples, in seconds.
  static Timing of(const std::vector<double>& dense, const std::vector<double>& sparse);

  double speedup() const { return dense_ms / sparse_ms; }
};

struct LayerSpeed {
  std::string name;
  Shape shape;
  double sparsity = 0;
  /// Such as "sparse avx512".
  std::string kernel;
  /// All of the layer's products together, with their fused epilogues.
  Timing time;
};

struct ModelSpeed {
  std::string workload;
  /// The masked weights that the workload used. Empty for a dense model.
  std::vector<LayerSpeed> layers;
  /// The sum over `layers`.
  Timing pruned_layers;
  /// The weights without a mask, such as a stem or an output layer.
  std::vector<LayerSpeed> dense_layers;
  /// All that is no weight's product: attention, norms, pooling, beam search.
  Timing between_layers;
  Timing whole_model;

  /// Single layers do not count: the shortest scatter even on an idle machine.
  bool is_scattered() const { return whole_model.is_scattered || pruned_layers.is_scattered; }
};

/// The dense side's best case against sparse kernels that keep `storage`: int8 meets int8, and f16
/// meets oneDNN's f32.
constexpr DType dense_storage_for(DType storage) {
  return storage == DType::kI8 ? storage : DType::kF32;
}

/// Packs two copies of `model`, one dense and one as given, and runs the workload on them in
/// turns for about `seconds`, and at least three times each.
ModelSpeed measure_speed(const Model& model, const Workload& workload,
                         Kernels kernels = Kernels::kSparse, double seconds = kUsualTimingSeconds,
                         const KernelTypes& types = {});

}  // namespace shflbw
