#pragma once

#include <shflbw/core/sparse/cuda/product.h>
#include <shflbw/core/sparse/product_shape.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw::cuda {

/// A sparse weight as the kernel reads it, on the GPU. Groups are cut into slabs of a tile's
/// height, and each slab's vectors are padded to whole steps, which stitches the weight's side
/// offline.
class SlabMatrix {
 public:
  SlabMatrix(const SparseMatrix& weight, const ProductShape& shape, const Tensor& bias, DType type);

  /// 16, 32, 64 or 128, whichever pads a group least.
  int height() const { return height_; }
  /// The steps of a slab, on average and rounded up.
  int64_t mean_steps() const;
  /// For a convolution's input as it is, or else for a matrix with a row for each of the weight's
  /// columns.
  SlabView view(bool through_window) const;

 private:
  int height_;
  int tap_bits_ = 0;
  /// Slab [slabs]. The longest come first, so that short blocks fill the end of the launch.
  Tensor slabs_;
  /// SlabRow [slabs, height]
  Tensor rows_;
  /// i32 [vectors]: the channel, window row and window column that each vector multiplies, the last
  /// two in `tap_bits_` bits each; -1 for padding.
  Tensor sources_;
  /// The same as columns of the weight.
  Tensor columns_;
  /// 16-bit [vectors, height]
  Tensor values_;
};

}  // namespace shflbw::cuda
