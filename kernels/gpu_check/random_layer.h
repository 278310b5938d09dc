#pragma once

#include <random>

#include <shflbw/kernels/cuda/launcher.h>
#include <shflbw/kernels/layer_suites.h>

namespace shflbw::cuda {

/// Straight from the CUDA runtime.
const DeviceMemory& runtime_memory();

/// 16-bit values in the order kFeatures on the GPU, from plain f32 ones and back.
Memory upload_features(const std::vector<float>& plain, const Shape& shape, DType type);
std::vector<float> download_features(const Memory& features, const Shape& shape, DType type);
/// Only the one at the place `at` of the plain order.
float download_value(const Memory& features, const Shape& shape, int64_t at, DType type);

/// A layer with shuffled rows and uneven groups, and an input.
struct RandomLayer {
  RandomLayer(const BenchCase& layer, std::mt19937& random);
  void draw_weight(int64_t group_rows, double sparsity, std::mt19937& random);

  SparsePattern pattern() const {
    return {shape.rows, shape.columns, vector, row_order, offsets, column_ids};
  }
  /// By the definition, for the place `at` of the plain output, and before the bias.
  double sum_at(int64_t at) const;

  ProductShape shape;
  int64_t vector = 1;
  std::vector<int32_t> row_order;
  std::vector<int32_t> offsets;
  std::vector<int32_t> column_ids;
  std::vector<float> values;
  /// Each row's place in `row_order`.
  std::vector<int64_t> positions;
  Shape input_shape;
  Shape output_shape;
  std::vector<float> input;
};

/// Multiples of 1/64 within 1, which f16 and bf16 both hold.
std::vector<float> random_values(int64_t count, std::mt19937& random);

}  // namespace shflbw::cuda
