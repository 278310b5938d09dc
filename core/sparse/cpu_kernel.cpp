#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/cpu_kernel.h>
#include <shflbw/core/sparse/product_checks.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>

namespace shflbw::cpu {
namespace {

/// It keeps a part on the same thread from call to call, so its weights are still in that core's
/// cache.
class OpenMpExecutor final : public Executor {
 public:
  int threads() const override { return thread_count(); }

  void run(int parts, Work work, const void* job) const override {
    // OpenMP ends and restarts threads when their number changes, so idle ones take part too.
#pragma omp parallel for schedule(static, 1)
    for (int part = 0; part < parts; ++part) work(job, part);
  }
};

Memory allocate_cached(int64_t bytes) {
  return backend().allocate(bytes);
}

Activations view_of(const Tensor& tensor) {
  return {tensor.raw(), tensor.shape(), tensor.layout()};
}

/// The kernels read plain f32 and panels.
Tensor readable(const Tensor& tensor) {
  if (!tensor.defined()) return tensor;
  require(tensor.device() == Device::kCpu && tensor.dtype() == DType::kF32,
          "a CPU kernel needs f32 on the CPU, but was given {} on {}", to_string(tensor.dtype()),
          to_string(tensor.device()));
  return tensor.layout().order == Layout::Order::kPanels ? tensor : tensor.plain();
}

Tensor empty_in(Layout layout, const Shape& shape) {
  return Tensor::in_layout(shape, Device::kCpu, layout, bytes_for(shape, layout));
}

class CpuKernel final : public PackedKernel {
 public:
  CpuKernel(std::unique_ptr<PackedWeight> weight, const char* kind)
      : weight_(std::move(weight)), kind_(kind) {}

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    return multiply(*weight_, input, epilogue);
  }
  std::string description() const override { return kind_ + " " + weight_->description(); }

 private:
  std::unique_ptr<const PackedWeight> weight_;
  std::string kind_;
};

std::unique_ptr<PackedWeight> pack_int8(const SparsePattern& pattern, std::span<const float> values,
                                        bool is_by_row, const PackSpec& spec) {
  const int64_t taps = product_shape(pattern.rows, pattern.columns, spec).taps();
  require(fits_int8(values, pattern.columns), "an int8 kernel cannot hold this weight");
  std::optional<ByteOutput> output;
  if (spec.convolution ? spec.range.has_value() : spec.feeds_int8)
    output = {spec.tuning.output, spec.range};
  const auto pack = [&](const RoundedWeight& rounded) {
    return pack_bytes(pattern, rounded.view(), pack_options(spec), output);
  };
  if (spec.rounded && spec.rounded->is_by_row == is_by_row &&
      has_safe_pairs(pattern, spec.rounded->view()))
    return pack(*spec.rounded);
  return pack(round_weight(pattern, values, {taps, spec.tuning.input, is_by_row}));
}

}  // namespace

Context thread_context() {
  static const OpenMpExecutor executor;
  static thread_local Workspace workspace(allocate_cached);
  return {executor, workspace};
}

PackOptions pack_options(const PackSpec& spec) {
  return {std::span(spec.bias.data(), spec.bias.size()), spec.convolution, allocate_cached};
}

std::unique_ptr<PackedWeight> pack_weight(const SparseMatrix& weight, const PackSpec& spec) {
  if (spec.storage == DType::kI8) return pack_int8(weight.view(), weight.values, false, spec);
  product_shape(weight.rows, weight.columns, spec);
  return pack_floats(weight.view(), weight.values, spec.storage, pack_options(spec));
}

std::unique_ptr<PackedWeight> pack_dense_weight(const Tensor& weight, const PackSpec& spec) {
  const DensePattern pattern(weight.dim(0), weight.size() / std::max<int64_t>(weight.dim(0), 1));
  return pack_int8(pattern.view(), std::span(weight.data(), weight.size()), true, spec);
}

Tensor multiply(const PackedWeight& weight, const Tensor& input, const Epilogue& epilogue) {
  const Shape shape = output_shape(weight.shape(), input, epilogue);
  if (element_count(shape) == 0) return Tensor::empty(shape);
  const Tensor source = readable(input);
  const Tensor residual = readable(epilogue.residual);
  Product product{view_of(source), {}, epilogue.activation, view_of(residual)};
  Tensor output = empty_in(
      epilogue.keep_layout ? weight.own_layout(product.input, epilogue.activation) : Layout{},
      shape);
  product.output = view_of(output);
  weight.multiply(product, thread_context());
  return output;
}

Tensor multiply_channels_first(const PackedWeight& weight, const Tensor& images) {
  require(images.rank() == 4 && images.size() > 0, "{} is not a batch of images", images.shape());
  constexpr Layout kLayout{Layout::Order::kChannelsFirst};
  const Shape input{images.dim(0), images.dim(2), images.dim(3), images.dim(1)};
  const Shape shape = weight.shape().output_shape(input);
  Tensor output = Tensor::empty({shape[0], shape[3], shape[1], shape[2]});
  weight.multiply({{images.data(), input, kLayout}, {output.raw(), shape, kLayout}},
                  thread_context());
  return output;
}

std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec) {
  return std::make_unique<CpuKernel>(pack_weight(weight, spec), "sparse");
}

std::unique_ptr<PackedKernel> pack_dense_int8(const Tensor& weight, const PackSpec& spec) {
  return std::make_unique<CpuKernel>(pack_dense_weight(weight, spec), "dense");
}

Tensor panels_to_plain(const Tensor& panels) {
  Tensor plain = Tensor::empty(panels.shape());
  convert(view_of(panels), view_of(plain), thread_context());
  return plain;
}

Tensor max_pool_bytes(const Tensor& images, const ConvGeometry& window) {
  Tensor output = empty_in(images.layout(), window.output_shape(images.shape(), images.dim(-1)));
  max_pool_bytes(view_of(images), window, view_of(output), thread_context());
  return output;
}

}  // namespace shflbw::cpu
