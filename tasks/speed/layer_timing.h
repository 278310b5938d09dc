#pragma once

#include <functional>

#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/tasks/speed/cases.h>
#include <shflbw/tasks/speed/model_timing.h>

namespace shflbw {

struct BenchSettings {
  Device device = Device::kCpu;
  double sparsity = 0.75;
  int64_t vector = 32;
  /// Without it the pattern is vector-wise.
  bool shuffles_rows = true;
  /// Whether each convolution reads and writes its kernel's own layout, as it does inside a model.
  bool keeps_layout = true;
  /// Of the sparse kernel's weights; see dense_storage_for.
  DType storage = DType::kF32;
  double seconds = 1;
};

/// One threshold over random scores whose scale differs by group, so that groups are uneven as in a
/// pruned model: from about three quarters of the mean length to five quarters.
Mask random_bench_mask(int64_t rows, int64_t columns, const BenchSettings& settings,
                       Random& random);

/// One product, with its input ready.
using BenchProduct = std::function<Tensor()>;

/// A random pruned layer and its input. Shuffling the rows changes no group's columns.
struct BenchLayer {
  /// Without `given`, the mask is random too.
  BenchLayer(const BenchCase& layer, const BenchSettings& settings, const Mask* given = nullptr);

  double sparsity = 0;
  SparseMatrix weight;
  Tensor bias;
  Tensor input;
  std::string sparse_kernel;
  BenchProduct dense;
  BenchProduct sparse;
};

/// Throws unless two kernels agree, given outputs of order 1.
void require_same_result(const std::string& name, const Tensor& actual, const Tensor& expected,
                         DType storage = DType::kF32);

/// The median time of each product, in turns for about `settings.seconds`.
std::vector<double> interleaved_ms(const std::vector<BenchProduct>& products,
                                   const BenchSettings& settings);

/// Times a random pruned layer on the sparse and the dense kernel. Throws if their results differ.
LayerSpeed time_case(const BenchCase& layer, const BenchSettings& settings,
                     const Mask* mask = nullptr);

}  // namespace shflbw
