#include <algorithm>
#include <bit>
#include <limits>
#include <map>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/cuda/runtime.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/sparse/cuda/slab_matrix.h>

namespace shflbw::cuda {
namespace {

// Shuffled rows scatter a plain output into single words. Up to this many columns, as in decoding,
// that is expected to cost less than a second launch.
constexpr int64_t kMostScatteredColumns = 64;

class SparseKernel final : public PackedKernel {
 public:
  /// `variants` are the tile shapes to choose among, narrowest first.
  SparseKernel(const ProductShape& shape, SlabMatrix weight, std::vector<ProductVariant> variants)
      : shape_(shape),
        weight_(std::move(weight)),
        variants_(std::move(variants)),
        own_{Layout::Order::kFeatures, variants_.at(0).type} {
    for (const ProductVariant& variant : variants_) variant.prepare();
  }

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    const Shape shape = shape_.output_shape(input, epilogue);
    if (element_count(shape) == 0) return empty_in({}, shape);
    if (epilogue.keep_layout) return multiply(input, shape, own_, epilogue);
    if (FeatureGrid(shape).columns() <= kMostScatteredColumns) {
      return multiply(input, shape, {}, epilogue);
    }
    // The pass that transposes also adds the residual, which then stays in f32.
    Tensor output = empty_in({}, shape);
    finish_rows(multiply(input, shape, own_, {}), output, {}, epilogue);
    return output;
  }

  /// Such as "sparse m16n8k16 f16 32x128", with the tile of the last call.
  std::string description() const override {
    const ProductVariant& variant = variants_[last_choice_];
    return fmt::format("sparse {} {} {}x{}", variant.path, to_string(variant.type), variant.rows,
                       variant.columns);
  }

 private:
  Tensor multiply(const Tensor& input, const Shape& shape, Layout layout,
                  const Epilogue& epilogue) {
    const Tensor operand = to_layout(input, own_);
    const Tensor residual = to_layout(epilogue.residual, layout);
    Tensor output = empty_in(layout, shape);
    const FeatureGrid grid(shape);
    const ConvGeometry window = shape_.convolution.value_or(ConvGeometry{});
    const auto side = [](const Shape& of, int axis) {
      return of.size() == 4 ? static_cast<int32_t>(of[axis]) : 1;
    };
    const SparseProduct product{.weight = weight_.view(),
                                .input = static_cast<const uint16_t*>(operand.raw()),
                                .height = side(input.shape(), 1),
                                .width = side(input.shape(), 2),
                                .padded_batch = static_cast<int32_t>(grid.padded_batch),
                                .stride = static_cast<int32_t>(window.stride),
                                .padding = static_cast<int32_t>(window.padding),
                                .output_width = side(shape, 2),
                                .columns = static_cast<int32_t>(grid.columns()),
                                .activation = epilogue.activation,
                                .output = output.raw(),
                                .residual = residual.raw(),
                                .is_plain = layout != own_,
                                .batch = static_cast<int32_t>(grid.batch),
                                .pixels = static_cast<int32_t>(grid.pixels),
                                .features = static_cast<int32_t>(grid.features)};
    const uint32_t range_end = std::bit_ceil(static_cast<uint32_t>(product.columns));
    auto choice = choices_.find(range_end);
    if (choice == choices_.end()) choice = choices_.emplace(range_end, fastest(product)).first;
    last_choice_ = choice->second;
    variants_[last_choice_].launch(product);
    return output;
  }

  /// Every tile adds in the same order, so the choice never changes a result.
  size_t fastest(const SparseProduct& product) const {
    constexpr int kRounds = 3;
    // A tile is worth trying unless a narrower one covers all columns.
    size_t candidates = 1;
    while (candidates < variants_.size() && variants_[candidates - 1].columns < product.columns) {
      ++candidates;
    }
    if (candidates == 1) return 0;
    std::vector<double> best(candidates, std::numeric_limits<double>::infinity());
    for (int round = 0; round < kRounds; ++round) {
      for (size_t i = 0; i < candidates; ++i) {
        best[i] = std::min(best[i], seconds_on_stream([&] { variants_[i].launch(product); }));
      }
    }
    return std::ranges::min_element(best) - best.begin();
  }

  ProductShape shape_;
  SlabMatrix weight_;
  std::vector<ProductVariant> variants_;
  Layout own_;
  /// By the largest column count of each range of sizes.
  std::map<uint32_t, size_t> choices_;
  size_t last_choice_ = 0;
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
  return std::make_unique<SparseKernel>(uploaded.shape, uploaded.slabs, uploaded.variants);
}

std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(const SparseMatrix& weight,
                                                                const PackSpec& spec) {
  require_supported_precision();
  const UploadedWeight uploaded(weight, spec);
  std::vector<std::unique_ptr<PackedKernel>> kernels;
  kernels.reserve(uploaded.variants.size());
  for (const ProductVariant& variant : uploaded.variants) {
    kernels.push_back(
        std::make_unique<SparseKernel>(uploaded.shape, uploaded.slabs, std::vector{variant}));
  }
  return kernels;
}

}  // namespace shflbw::cuda
