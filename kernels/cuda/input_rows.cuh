#pragma once

// Where the input row that a vector multiplies lies in global memory, for one thread's chunk of
// columns. A source of -1 pads a step. It reads zeros, not any row: 0 times infinity would be NaN.

#include <shflbw/kernels/cuda/tile.cuh>

namespace shflbw::cuda {

/// 16 bytes of global memory, or zeros. The address is a valid one either way.
struct ChunkSource {
  const void* address;
  bool is_valid;
};

/// The upper left corner of an output column's window, and its image.
struct WindowCorner {
  __device__ WindowCorner(const SparseProduct& product, int column)
      : top(column / product.padded_batch / product.output_width * product.stride -
            product.padding),
        left(column / product.padded_batch % product.output_width * product.stride -
             product.padding),
        image(column % product.padded_batch) {}

  int top;
  int left;
  int image;
};

/// Of linear layers and of 1 x 1 convolutions without padding: a source is a channel.
class ChannelRows {
 public:
  __device__ ChannelRows(const SparseProduct& product, int column)
      : first_(reinterpret_cast<const char*>(product.input)),
        plane_bytes_(2U * product.height * product.width * product.padded_batch),
        least_source_(column < product.columns ? 0 : INT32_MAX) {
    if (column >= product.columns) return;
    const WindowCorner corner(product, column);
    first_ +=
        2U * ((corner.top * product.width + corner.left) * product.padded_batch + corner.image);
  }

  __device__ ChunkSource find(int32_t source) const {
    const auto channel = static_cast<uint32_t>(source < 0 ? 0 : source);
    return {first_ + uint64_t{channel} * plane_bytes_, source >= least_source_};
  }

 private:
  const char* first_;
  uint32_t plane_bytes_;
  /// Columns beyond the last read nothing.
  int32_t least_source_;
};

/// Of other convolutions: a row is a channel shifted by a window position, so the unfolded input
/// exists only in shared memory. A chunk is 8 images at one pixel, so it lies wholly inside or
/// outside the border, at any stride.
class WindowRows {
 public:
  __device__ WindowRows(const SparseProduct& product, int column)
      : product_(product),
        corner_(product, column),
        plane_(product.height * product.width * product.padded_batch) {
    // Columns beyond the last get a window that lies below the image.
    if (column >= product.columns) corner_.top = product.height;
  }

  __device__ ChunkSource find(int32_t source) const {
    const int bits = product_.weight.tap_bits;
    const int tap_mask = (1 << bits) - 1;
    const auto y = static_cast<unsigned>(corner_.top + ((source >> bits) & tap_mask));
    const auto x = static_cast<unsigned>(corner_.left + (source & tap_mask));
    const auto width = static_cast<unsigned>(product_.width);
    // As unsigned numbers, coordinates before the image are beyond it too.
    const bool is_valid = source >= 0 && y < static_cast<unsigned>(product_.height) && x < width;
    const int64_t offset = int64_t{source >> (2 * bits)} * plane_ +
                           ((y * width + x) * product_.padded_batch + corner_.image);
    return {product_.input + (is_valid ? offset : 0), is_valid};
  }

 private:
  const SparseProduct& product_;
  WindowCorner corner_;
  int plane_;
};

}  // namespace shflbw::cuda
