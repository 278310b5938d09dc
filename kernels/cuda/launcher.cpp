#include <algorithm>
#include <bit>
#include <limits>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cuda/launch_plan.h>
#include <shflbw/kernels/cuda/launcher.h>
#include <shflbw/kernels/cuda/runtime.h>

namespace shflbw::cuda {
namespace {

// Up to this many columns, as in decoding, a product is too short to be worth timing its tiles.
constexpr int64_t kMostUntimedColumns = 256;

std::vector<ProductVariant> variants_for(const SlabMatrix& weight, DType type) {
  std::vector<ProductVariant> variants = product_variants(type, weight.height());
  require(!variants.empty(), "this build has no sparse kernel in {} for a GPU of sm_{}",
          to_string(type), device_architecture());
  return variants;
}

}  // namespace

Launcher Launcher::fastest(const SlabMatrix& weight, DType type, const DeviceMemory& memory) {
  std::vector<ProductVariant> variants = variants_for(weight, type);
  const std::string_view best_path = variants.front().path;
  std::erase_if(variants, [&](const ProductVariant& variant) { return variant.path != best_path; });
  return {weight, variants, /*may_split=*/true, memory};
}

std::vector<Launcher> Launcher::all(const SlabMatrix& weight, DType type,
                                    const DeviceMemory& memory) {
  std::vector<Launcher> launchers;
  for (const bool may_split : {false, true}) {
    for (const ProductVariant& variant : variants_for(weight, type)) {
      if (!may_split || variant.columns == kNarrowestTile)
        launchers.push_back({weight, {variant}, may_split, memory});
    }
  }
  return launchers;
}

Launcher::Launcher(const SlabMatrix& weight, std::vector<ProductVariant> variants, bool may_split,
                   const DeviceMemory& memory)
    : variants_(std::move(variants)),
      mean_steps_(weight.mean_steps()),
      may_split_(may_split),
      allocate_(memory.allocate),
      multiprocessors_(multiprocessor_count()),
      arrivals_(memory.upload(std::vector<uint32_t>(multiprocessors_))) {
  for (const ProductVariant& variant : variants_) variant.prepare(variant.stages);
}

std::string Launcher::description() const {
  const ProductVariant& variant = variants_[last_choice_];
  return std::string(variant.path) + " " + std::string(to_string(variant.type)) + " " +
         std::to_string(variant.rows) + "x" + std::to_string(variant.columns) +
         (was_split_ ? " split" : "");
}

void Launcher::launch(SparseProduct product) {
  const LaunchPlan plan =
      may_split_ ? plan_launch(product, variants_, mean_steps_, multiprocessors_) : LaunchPlan{{0}};
  product.splits = plan.splits;
  was_split_ = plan.splits > 1;
  Memory partial_sums;
  if (was_split_) {
    const ProductVariant& tile = variants_[plan.tiles.front()];
    partial_sums = allocate_(tile.tile_count(product) * plan.splits * tile.rows * tile.columns *
                             size_of(DType::kF32));
    product.partial_sums = static_cast<float*>(partial_sums.get());
    product.arrivals = static_cast<uint32_t*>(arrivals_.get());
  }
  last_choice_ = choose_tile(product, plan.tiles);
  variants_[last_choice_].launch(product);
}

size_t Launcher::choose_tile(const SparseProduct& product, const std::vector<size_t>& tiles) {
  if (tiles.size() == 1 || product.columns <= kMostUntimedColumns) return tiles.front();
  const std::pair key{std::bit_ceil(static_cast<uint32_t>(product.columns)), tiles.size()};
  auto choice = choices_.find(key);
  if (choice == choices_.end()) choice = choices_.emplace(key, time_tiles(product, tiles)).first;
  return choice->second;
}

/// Every tile adds in the same order, so the choice never changes a result.
size_t Launcher::time_tiles(const SparseProduct& product, const std::vector<size_t>& tiles) const {
  constexpr int kRounds = 3;
  std::vector<double> best(tiles.size(), std::numeric_limits<double>::infinity());
  for (int round = 0; round < kRounds; ++round) {
    for (size_t i = 0; i < tiles.size(); ++i) {
      best[i] = std::min(best[i], seconds_on_stream([&] { variants_[tiles[i]].launch(product); }));
    }
  }
  return tiles[std::ranges::min_element(best) - best.begin()];
}

}  // namespace shflbw::cuda
