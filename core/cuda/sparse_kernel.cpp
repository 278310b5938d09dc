// The GPU's sparse kernel on tensors.

#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/sparse/product_checks.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/kernels/cuda/launcher.h>

namespace shflbw::cuda {
namespace {

// Shuffled rows scatter a plain output into single words. Up to this many columns, as in decoding,
// that is expected to cost less than a second launch.
constexpr int64_t kMostScatteredColumns = 64;

constexpr DeviceMemory kBackendMemory{[](int64_t bytes) { return backend().allocate(bytes); },
                                      [](const void* source, void* target, int64_t bytes) {
                                        backend().copy(source, Device::kCpu, target, Device::kCuda,
                                                       bytes);
                                      }};

class SparseKernel final : public PackedKernel {
 public:
  SparseKernel(SlabMatrix weight, Launcher launcher)
      : weight_(std::move(weight)), launcher_(std::move(launcher)) {}

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    const Shape shape = output_shape(weight_.shape(), input, epilogue);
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

  Layout input_layout() const override { return own_; }
  std::string description() const override { return "sparse " + launcher_.description(); }

 private:
  Tensor multiply(const Tensor& input, const Shape& shape, Layout layout,
                  const Epilogue& epilogue) {
    Tensor operand = to_layout(input, own_);
    if (weight_.needs_unfolding(input.shape()))
      operand = unfold(operand, weight_.shape().convolution.value_or(ConvGeometry{}));
    const Tensor residual = to_layout(epilogue.residual, layout);
    Tensor output = empty_in(layout, shape);
    SparseProduct product = weight_.product_of(input.shape(), operand.raw(), output.raw());
    product.activation = epilogue.activation;
    product.residual = residual.raw();
    product.is_plain = layout.is_plain();
    launcher_.launch(product);
    return output;
  }

  SlabMatrix weight_;
  Launcher launcher_;
  Layout own_{Layout::Order::kFeatures, gpu_precision().evaluation};
};

SlabMatrix uploaded(const SparseMatrix& weight, const PackSpec& spec) {
  require_supported_precision();
  product_shape(weight.rows, weight.columns, spec);
  const std::vector<float> bias =
      spec.bias.defined() ? spec.bias.to_vector() : std::vector<float>();
  return {weight.view(), weight.values, bias, spec.convolution, gpu_precision().evaluation,
          kBackendMemory};
}

}  // namespace

std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec) {
  const SlabMatrix slabs = uploaded(weight, spec);
  return std::make_unique<SparseKernel>(
      slabs, Launcher::fastest(slabs, gpu_precision().evaluation, kBackendMemory));
}

std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(const SparseMatrix& weight,
                                                                const PackSpec& spec) {
  const SlabMatrix slabs = uploaded(weight, spec);
  std::vector<std::unique_ptr<PackedKernel>> kernels;
  for (const Launcher& launcher : Launcher::all(slabs, gpu_precision().evaluation, kBackendMemory))
    kernels.push_back(std::make_unique<SparseKernel>(slabs, launcher));
  return kernels;
}

}  // namespace shflbw::cuda
