#pragma once

#include <shflbw/app/bench/cases.h>
#include <shflbw/app/speed.h>

namespace shflbw {

struct BenchSettings {
  Device device = Device::kCpu;
  double sparsity = 0.75;
  int64_t vector = 32;
  /// Without it the pattern is vector-wise.
  bool shuffles_rows = true;
  /// Whether a sparse convolution reads and writes its own layout, as it does inside a model.
  bool keeps_layout = true;
  double seconds = 1;
};

/// Times a random pruned layer on the sparse and the dense kernel in turns. Throws if their results
/// differ. `Timing` holds the medians for one product.
LayerSpeed time_case(const BenchCase& layer, const BenchSettings& settings);

}  // namespace shflbw
