#pragma once

#include <shflbw/kernels/cuda/product.h>
#include <shflbw/kernels/memory.h>
#include <shflbw/kernels/product_shape.h>
#include <shflbw/kernels/sparse_pattern.h>

namespace shflbw::cuda {

/// The caller's memory on the GPU. What is freed may be reused at once for work on stream().
struct DeviceMemory {
  Allocator allocate;
  /// On return the source may be reused.
  void (*copy_from_host)(const void* source, void* target, int64_t bytes);

  template <class T>
  Memory upload(const std::vector<T>& items) const {
    const auto bytes = static_cast<int64_t>(items.size() * sizeof(T));
    Memory memory = allocate(bytes);
    copy_from_host(items.data(), memory.get(), bytes);
    return memory;
  }
};

/// A sparse weight as the kernel reads it, on the GPU. Groups are cut into slabs of a tile's
/// height, and each slab's vectors are padded to whole steps, which stitches the weight's side
/// offline. It never changes, and its copies share the GPU's memory.
class SlabMatrix {
 public:
  /// `bias` is [M] or empty, and `type` kF16 or kBF16.
  SlabMatrix(const SparsePattern& weight, std::span<const float> values,
             std::span<const float> bias, const std::optional<ConvGeometry>& convolution,
             DType type, const DeviceMemory& memory);

  const ProductShape& shape() const { return shape_; }
  /// 16, 32, 64 or 128, whichever pads a group least.
  int height() const { return height_; }
  /// The steps of a slab, on average and rounded up.
  int64_t mean_steps() const { return ceil_div(step_count_, slab_count_); }

  /// Whether the caller must unfold such an input into a row for each of the weight's columns.
  /// Only a chunk of 8 images moves through a window as a whole.
  bool needs_unfolding(const Shape& input) const;
  /// A launch without an epilogue, between activations in the order kFeatures. `input` is the shape
  /// before any unfolding.
  SparseProduct product_of(const Shape& input, const void* operand, void* output) const;

 private:
  ProductShape shape_;
  int32_t slab_count_ = 0;
  int64_t step_count_ = 0;
  int height_;
  int tap_bits_ = 0;
  /// Slab [slabs]. The longest come first, so that short blocks fill the end of the launch.
  Memory slabs_;
  /// SlabRow [slabs, height]
  Memory rows_;
  /// i32 [vectors]: the channel, window row and window column that each vector multiplies, the last
  /// two in `tap_bits_` bits each; -1 for padding.
  Memory sources_;
  /// The same as columns of the weight.
  Memory columns_;
  /// 16-bit [vectors, height]
  Memory values_;
};

}  // namespace shflbw::cuda
