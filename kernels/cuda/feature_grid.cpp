#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cuda/feature_grid.h>

namespace shflbw::cuda {

FeatureGrid::FeatureGrid(const Shape& shape)
    : features(shape.back()),
      pixels(shape.size() == 4 ? shape[1] * shape[2] : 1),
      batch(shape.size() == 4 ? shape[0] : element_count(with_last_dim(shape, 1))),
      padded_batch(3 * round_up(batch, kChunk) <= 4 * batch ? round_up(batch, kChunk) : batch) {
  // Kernels count columns in 32 bits, a tile beyond the last one included.
  require(columns() <= int64_t{1} << 30, "a batch of shape {} is too large for the GPU kernels",
          shape);
}

}  // namespace shflbw::cuda
