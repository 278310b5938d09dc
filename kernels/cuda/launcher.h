#pragma once

#include <map>
#include <string>

#include <shflbw/kernels/cuda/slab_matrix.h>

namespace shflbw::cuda {

/// Launches the products of one weight. It has all that changes between calls: the tiles that it
/// has chosen, and the counters of split products. It serves one thread at a time.
class Launcher {
 public:
  /// With the GPU's best instruction path. `type` is the weight's.
  static Launcher fastest(const SlabMatrix& weight, DType type, const DeviceMemory& memory);
  /// One for each path and tile that the GPU can run, and for each way to split. For tests.
  static std::vector<Launcher> all(const SlabMatrix& weight, DType type,
                                   const DeviceMemory& memory);

  void launch(SparseProduct product);
  /// Such as "m16n8k16 f16 32x128" or "... 32x64 split", as in the last call.
  std::string description() const;

 private:
  /// `variants` are the tile shapes to choose among, as product_variants orders them.
  Launcher(const SlabMatrix& weight, std::vector<ProductVariant> variants, bool may_split,
           const DeviceMemory& memory);

  size_t choose_tile(const SparseProduct& product, const std::vector<size_t>& tiles);
  size_t time_tiles(const SparseProduct& product, const std::vector<size_t>& tiles) const;

  std::vector<ProductVariant> variants_;
  int64_t mean_steps_;
  bool may_split_;
  Allocator allocate_;
  int64_t multiprocessors_;
  /// Only a product with fewer tiles than multiprocessors is split.
  Memory arrivals_;
  /// By the largest column count of each range of sizes, and the number of candidates.
  std::map<std::pair<uint32_t, size_t>, size_t> choices_;
  size_t last_choice_ = 0;
  /// A test names a single variant before its first call.
  bool was_split_ = may_split_ && variants_.size() == 1;
};

}  // namespace shflbw::cuda
