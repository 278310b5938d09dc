#pragma once

// How packed kernels keep activations on the GPU, and the conversions between those layouts.

#include <shflbw/core/packed_kernel.h>

namespace shflbw::cuda {

/// The 16-bit values in 16 bytes, the unit in which the sparse kernels move data.
inline constexpr int kChunk = 8;

struct Layout {
  /// kRows is the order of a plain tensor, which cuBLAS and cuDNN take. kFeatures is
  /// [features, pixels, batch], which the sparse kernels take; see FeatureGrid.
  enum class Order : uint8_t { kRows, kFeatures };

  Order order = Order::kRows;
  DType type = DType::kF32;

  bool operator==(const Layout&) const = default;
};

/// A shape as the order kFeatures sees it. All but images [N, H, W, C] have one pixel.
struct FeatureGrid {
  explicit FeatureGrid(const Shape& shape);

  /// Each feature's row is whole chunks.
  constexpr int64_t columns() const { return round_up(pixels * padded_batch, kChunk); }

  int64_t features;
  int64_t pixels;
  int64_t batch;
  /// Whole chunks if that adds at most a third, and otherwise the batch itself.
  int64_t padded_batch;
};

/// To and from Tensor::layout.
int number_of(Layout layout);
Layout layout_numbered(int number);

Layout layout_of(const Tensor& tensor);
Tensor empty_in(Layout layout, const Shape& shape);

/// The tensor itself if it has that layout or is undefined.
Tensor to_layout(const Tensor& tensor, Layout layout);
/// Keeps the type.
inline Tensor to_rows(const Tensor& tensor) {
  return to_layout(tensor, {Layout::Order::kRows, layout_of(tensor).type});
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
