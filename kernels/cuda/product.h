#pragma once

// The host's view of the sparse tensor-core kernel.

#include <string_view>
#include <vector>

#include <shflbw/kernels/activation.h>
#include <shflbw/kernels/dtype.h>
#include <shflbw/kernels/shape.h>

namespace shflbw::cuda {

/// T_K: the vectors that one step of the main loop stitches into a dense tile.
inline constexpr int kStepVectors = 32;
/// With a second block on the multiprocessor, one computes while the other waits at a barrier.
inline constexpr int kResidentBlocks = 2;
/// The least T_N.
inline constexpr int kNarrowestTile = 64;

/// The rows of a group that are stored together: all V, unless no tile has that height.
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
  /// T_M, or a multiple of it: then several blocks share a slab, each with a band of its rows.
  int32_t slab_height;
  int32_t tap_bits;
};

/// One launch. A linear layer is a 1 x 1 convolution over images of one pixel.
struct SparseProduct {
  SlabView weight;

  /// [channels, height, width, padded_batch], the last a multiple of 8.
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
  /// 16-bit [M, N], or for a linear layer f32 [tokens, M] if `is_plain`. The residual is like it,
  /// or null.
  void* output;
  const void* residual;
  bool is_plain;
  int32_t tokens;
  int32_t features;

  /// The paper's PipeStage, which ProductVariant::launch fills in.
  int32_t stages;
  /// The blocks that share a tile's vectors. More than 1 needs the narrowest tile and what follows.
  int32_t splits;
  /// f32 [tiles, splits, T_M * T_N], in the order of the blocks' registers.
  float* partial_sums;
  /// [tiles]. Zero before and after a launch.
  uint32_t* arrivals;
};

/// The kernel, compiled for one instruction path and tile shape.
struct ProductVariant {
  std::string_view path;
  DType type;
  int rows;
  int columns;
  /// The most with which two blocks fit a multiprocessor of this GPU.
  int stages;
  /// Call it once before the first launch.
  void (*prepare)(int stages);
  void (*start)(const SparseProduct& product, int64_t tiles);

  int64_t tile_count(const SparseProduct& product) const {
    return int64_t{product.weight.slab_count} * (product.weight.slab_height / rows) *
           ceil_div(product.columns, columns);
  }

  void launch(SparseProduct product) const {
    product.stages = stages;
    start(product, tile_count(product));
  }
};

/// The architecture, such as 80, whose code the GPU runs, which may be older than the GPU. It is 0
/// if the build has no code for it.
int kernel_architecture();

/// What the GPU can run for slabs of this height: the best path first. Each path has the tiles of
/// that height from narrow to wide, and then the narrowest of each lower height, from high to low.
std::vector<ProductVariant> product_variants(DType type, int slab_height);

}  // namespace shflbw::cuda
