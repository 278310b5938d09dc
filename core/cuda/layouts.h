#pragma once

// How packed kernels keep activations on the GPU, and the conversions between those layouts.

#include <shflbw/core/packed_kernel.h>
#include <shflbw/kernels/cuda/feature_grid.h>

namespace shflbw::cuda {

Tensor empty_in(Layout layout, const Shape& shape);

/// The tensor itself if it has that layout or is undefined.
Tensor to_layout(const Tensor& tensor, Layout layout);
/// Keeps the type.
inline Tensor to_rows(const Tensor& tensor) {
  return to_layout(tensor, {Layout::Order::kRows, tensor.layout().type});
}

/// target = activation(source + bias + residual), in one pass. The target's order is kRows; it may
/// be the source. `bias` is f32 on the GPU, or undefined.
void finish_rows(const Tensor& source, const Tensor& target, const Tensor& bias = {},
                 const Epilogue& epilogue = {});

/// The windows of images [N, H, W, C] in the order kFeatures, as [N, H', W', C * R * S] in that
/// order.
Tensor unfold(const Tensor& images, const ConvGeometry& window);

/// Copies [n, rows, columns] to [n, columns, rows], between any two types in the order kRows.
void swap_inner_axes(const Tensor& source, const Tensor& target, int64_t rows, int64_t columns);

}  // namespace shflbw::cuda
