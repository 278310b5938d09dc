#include <algorithm>

#include <shflbw/kernels/cuda/launch_plan.h>

namespace shflbw::cuda {
namespace {

// A tile's last block reads all the parts, one after the other.
constexpr int64_t kMostSplits = 8;

/// What the block that finishes a tile moves: its steps' operands, and the partial sums.
int64_t bytes_of_last_block(const SparseProduct& product, const ProductVariant& tile, int64_t steps,
                            int64_t splits) {
  const int64_t columns = std::min(tile.columns, product.columns);
  const int64_t operands = ceil_div(steps, splits) * kStepVectors * (tile.rows + columns) * 2;
  return operands + (splits > 1 ? (1 + splits) * tile.rows * columns * 4 : 0);
}

/// For a product whose tiles of full height are too few. Lower tiles read the input more often, and
/// split ones pass their sums through memory.
LaunchPlan plan_small_launch(const SparseProduct& product, std::span<const ProductVariant> variants,
                             int64_t steps, int64_t multiprocessors) {
  LaunchPlan best;
  int64_t fewest_bytes = INT64_MAX;
  for (size_t i = 0; i < variants.size(); ++i) {
    if (variants[i].columns != kNarrowestTile) continue;
    const int64_t wanted = ceil_div(multiprocessors, variants[i].tile_count(product));
    const int64_t splits = std::min(wanted, std::clamp<int64_t>(steps, 1, kMostSplits));
    // One that cannot fill the GPU stands only until the next comes.
    const int64_t bytes =
        splits < wanted ? INT64_MAX : bytes_of_last_block(product, variants[i], steps, splits);
    if (bytes <= fewest_bytes) {
      best = {{i}, static_cast<int>(splits)};
      fewest_bytes = bytes;
    }
    if (wanted == 1) break;
  }
  return best;
}

}  // namespace

LaunchPlan plan_launch(const SparseProduct& product, std::span<const ProductVariant> variants,
                       int64_t steps, int64_t multiprocessors) {
  if (variants.front().tile_count(product) < multiprocessors) {
    return plan_small_launch(product, variants, steps, multiprocessors);
  }
  LaunchPlan plan{{0}};
  // A wider tile is of use unless a narrower one covers all columns.
  for (size_t i = 1; i < variants.size() && variants[i].rows == variants.front().rows &&
                     variants[i - 1].columns < product.columns;
       ++i) {
    const int64_t tiles = variants[i].tile_count(product);
    if (tiles < multiprocessors) break;
    plan.tiles.insert(
        tiles >= kResidentBlocks * multiprocessors ? plan.tiles.begin() : plan.tiles.end(), i);
  }
  return plan;
}

}  // namespace shflbw::cuda
