#include <algorithm>
#include <bit>
#include <limits>
#include <map>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/cuda/runtime.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/sparse/cuda/launch_plan.h>
#include <shflbw/core/sparse/cuda/slab_matrix.h>

namespace shflbw::cuda {
namespace {

// Shuffled rows scatter a plain output into single words. Up to this many columns, as in decoding,
// that is expected to cost less than a second launch.
constexpr int64_t kMostScatteredColumns = 64;

// Up to this many columns, as in decoding, a product is too short to be worth timing its tiles.
constexpr int64_t kMostUntimedColumns = 256;

class SparseKernel final : public PackedKernel {
 public:
  /// `variants` are the tile shapes to choose among, as product_variants orders them.
  SparseKernel(const ProductShape& shape, SlabMatrix weight, std::vector<ProductVariant> variants,
               bool may_split)
      : shape_(shape),
        weight_(std::move(weight)),
        variants_(std::move(variants)),
        own_{Layout::Order::kFeatures, variants_.at(0).type},
        may_split_(may_split),
        arrivals_(Tensor::zeros({multiprocessors_}, Device::kCuda, DType::kI32)) {
    for (const ProductVariant& variant : variants_) variant.prepare(variant.stages);
  }

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    const Shape shape = shape_.output_shape(input, epilogue);
    if (element_count(shape) == 0) return empty_in({}, shape);
    if (epilogue.keep_layout) return multiply(input, shape, own_, epilogue);
    const FeatureGrid grid(shape);
    if (grid.pixels == 1 && grid.columns() <= kMostScatteredColumns) {
      return multiply(input, shape, {}, epilogue);
    }
    // The pass that transposes also adds the residual, which then stays in f32.
    Tensor output = empty_in({}, shape);
    finish_rows(multiply(input, shape, own_, {}), output, {}, epilogue);
    return output;
  }

  int input_layout() const override { return number_of(own_); }

  /// Such as "sparse m16n8k16 f16 32x128" or "... 32x64 split", as in the last call.
  std::string description() const override {
    const ProductVariant& variant = variants_[last_choice_];
    return fmt::format("sparse {} {} {}x{}{}", variant.path, to_string(variant.type), variant.rows,
                       variant.columns, was_split_ ? " split" : "");
  }

 private:
  Tensor multiply(const Tensor& input, const Shape& shape, Layout layout,
                  const Epilogue& epilogue) {
    const FeatureGrid grid(shape);
    const ConvGeometry window = shape_.convolution.value_or(ConvGeometry{});
    const bool is_pointwise = window == ConvGeometry{};
    // Only a chunk of 8 images moves through a window as a whole. Other batches are unfolded.
    const bool through_window = !is_pointwise && grid.padded_batch % kChunk == 0;
    Tensor operand = to_layout(input, own_);
    if (!is_pointwise && !through_window) operand = unfold(operand, window);
    const Tensor residual = to_layout(epilogue.residual, layout);
    Tensor output = empty_in(layout, shape);
    const auto columns = static_cast<int32_t>(grid.columns());
    SparseProduct product{.weight = weight_.view(through_window),
                          .input = static_cast<const uint16_t*>(operand.raw()),
                          .height = 1,
                          .width = 1,
                          .padded_batch = columns,
                          .stride = 1,
                          .output_width = 1,
                          .columns = columns,
                          .activation = epilogue.activation,
                          .output = output.raw(),
                          .residual = residual.raw(),
                          .is_plain = layout != own_,
                          .tokens = static_cast<int32_t>(grid.batch),
                          .features = static_cast<int32_t>(grid.features)};
    if (through_window) {
      product.height = static_cast<int32_t>(input.dim(1));
      product.width = static_cast<int32_t>(input.dim(2));
      product.padded_batch = static_cast<int32_t>(grid.padded_batch);
      product.stride = static_cast<int32_t>(window.stride);
      product.padding = static_cast<int32_t>(window.padding);
      product.output_width = static_cast<int32_t>(shape[2]);
    }
    launch(product);
    return output;
  }

  void launch(SparseProduct product) {
    const LaunchPlan plan =
        may_split_ ? plan_launch(product, variants_, weight_.mean_steps(), multiprocessors_)
                   : LaunchPlan{{0}};
    product.splits = plan.splits;
    was_split_ = plan.splits > 1;
    Tensor partial_sums;
    if (was_split_) {
      const ProductVariant& tile = variants_[plan.tiles.front()];
      partial_sums = Tensor::empty({tile.tile_count(product), plan.splits, tile.rows, tile.columns},
                                   Device::kCuda);
      product.partial_sums = partial_sums.data();
      product.arrivals = static_cast<uint32_t*>(arrivals_.raw());
    }
    last_choice_ = choose_tile(product, plan.tiles);
    variants_[last_choice_].launch(product);
  }

  size_t choose_tile(const SparseProduct& product, const std::vector<size_t>& tiles) {
    if (tiles.size() == 1 || product.columns <= kMostUntimedColumns) return tiles.front();
    const std::pair key{std::bit_ceil(static_cast<uint32_t>(product.columns)), tiles.size()};
    auto choice = choices_.find(key);
    if (choice == choices_.end()) choice = choices_.emplace(key, fastest(product, tiles)).first;
    return choice->second;
  }

  /// Every tile adds in the same order, so the choice never changes a result.
  size_t fastest(const SparseProduct& product, const std::vector<size_t>& tiles) const {
    constexpr int kRounds = 3;
    std::vector<double> best(tiles.size(), std::numeric_limits<double>::infinity());
    for (int round = 0; round < kRounds; ++round) {
      for (size_t i = 0; i < tiles.size(); ++i) {
        best[i] =
            std::min(best[i], seconds_on_stream([&] { variants_[tiles[i]].launch(product); }));
      }
    }
    return tiles[std::ranges::min_element(best) - best.begin()];
  }

  ProductShape shape_;
  SlabMatrix weight_;
  std::vector<ProductVariant> variants_;
  Layout own_;
  bool may_split_;
  int64_t multiprocessors_ = multiprocessor_count();
  /// Only a product with fewer tiles than multiprocessors is split.
  Tensor arrivals_;
  /// By the largest column count of each range of sizes, and the number of candidates.
  std::map<std::pair<uint32_t, size_t>, size_t> choices_;
  size_t last_choice_ = 0;
  /// The self-test names a single variant before its first call.
  bool was_split_ = may_split_ && variants_.size() == 1;
};

/// A weight on the GPU, with all that can multiply by it.
struct UploadedWeight {
  UploadedWeight(const SparseMatrix& weight, const PackSpec& spec)
      : shape(weight.rows, weight.columns, spec),
        slabs(weight, shape, spec.bias, gpu_precision().evaluation),
        variants(product_variants(gpu_precision().evaluation, slabs.height())) {
    require(!variants.empty(), "this build has no sparse kernel for {}", describe_device());
  }

  ProductShape shape;
  SlabMatrix slabs;
  std::vector<ProductVariant> variants;
};

}  // namespace

std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec) {
  require_supported_precision();
  UploadedWeight uploaded(weight, spec);
  const std::string_view best_path = uploaded.variants.front().path;
  std::erase_if(uploaded.variants,
                [&](const ProductVariant& variant) { return variant.path != best_path; });
  return std::make_unique<SparseKernel>(uploaded.shape, uploaded.slabs, uploaded.variants,
                                        /*may_split=*/true);
}

std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(const SparseMatrix& weight,
                                                                const PackSpec& spec) {
  require_supported_precision();
  const UploadedWeight uploaded(weight, spec);
  std::vector<std::unique_ptr<PackedKernel>> kernels;
  for (const bool may_split : {false, true}) {
    for (const ProductVariant& variant : uploaded.variants) {
      if (may_split && variant.columns != kNarrowestTile) continue;
      kernels.push_back(std::make_unique<SparseKernel>(uploaded.shape, uploaded.slabs,
                                                       std::vector{variant}, may_split));
    }
  }
  return kernels;
}

}  // namespace shflbw::cuda
