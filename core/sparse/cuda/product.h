#pragma once

// The host's view of the sparse tensor-core kernel.

#include <string_view>
#include <vector>

#include <shflbw/core/packed_kernel.h>

namespace shflbw::cuda {

/// T_K: the vectors that one step of the main loop stitches into a dense tile.
inline constexpr int kStepVectors = 32;

/// The rows of a group that one block computes: all V, unless no tile has that height.
struct alignas(8) Slab {
  /// Where its vectors start, a multiple of kStepVectors.
  int32_t first;
  /// Without the padding that fills its last step.
  int32_t count;
};

struct alignas(8) SlabRow {
  /// The row of the output, or -1 for padding.
  int32_t id;
  float bias;
};

/// A SlabMatrix in device memory.
struct SlabView {
  const Slab* slabs;
  const SlabRow* rows;
  const int32_t* sources;
  const uint16_t* values;
  int32_t slab_count;
  int32_t tap_bits;
};

/// One launch. A linear layer is a 1 x 1 convolution over images of one pixel.
struct SparseProduct {
  SlabView weight;

  /// [channels, height, width, padded_batch]
  const uint16_t* input;
  int32_t height;
  int32_t width;
  int32_t padded_batch;
  int32_t stride;
  int32_t padding;

  int32_t output_width;
  /// N, the output's pixels times padded_batch.
  int32_t columns;
  Activation activation;
  /// 16-bit [M, N], or f32 [batch, pixels, M] if `is_plain`. The residual is like it, or null.
  void* output;
  const void* residual;
  bool is_plain;
  int32_t batch;
  int32_t pixels;
  int32_t features;
};

/// The kernel, compiled for one instruction path and tile shape.
struct ProductVariant {
  std::string_view path;
  DType type;
  int rows;
  int columns;
  /// Call it once before the first launch.
  void (*prepare)();
  void (*launch)(const SparseProduct& product);
};

/// The architecture, such as 80, whose code the GPU runs, which may be older than the GPU. It is 0
/// if the build has no code for it.
int kernel_architecture();

/// What the GPU can run for slabs of this height: the best path first, narrow tiles first.
std::vector<ProductVariant> product_variants(DType type, int rows);

}  // namespace shflbw::cuda
