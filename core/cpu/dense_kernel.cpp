// The dense baseline: oneDNN with weights packed ahead of time and the epilogue as post-ops. A
// linear layer runs as a 1x1 convolution, which measured faster than inner product and matmul and
// is the only one of the three that packs its weights under AVX2. There it also prefers images
// with channels in blocks of eight, so convolutions hand each other that layout.

#include <algorithm>
#include <cstring>
#include <map>
#include <unordered_map>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/cpu/onednn.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/sparse/product_checks.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw::cpu {
namespace {

MemoryDesc dense_images(const Shape& shape, Layout layout) {
  return describe_images(shape, layout == kBlockedLayout ? FormatTag::nChw8c : FormatTag::nhwc);
}

Tensor empty_images(const Shape& shape, Layout layout) {
  if (layout.is_plain()) return Tensor::empty(shape);
  return Tensor::in_layout(shape, Device::kCpu, layout,
                           element_count(shape) * size_of(DType::kF32));
}

/// Between the plain and the blocked layout.
Tensor reordered(const Tensor& images, Layout layout) {
  Tensor result = empty_images(images.shape(), layout);
  dnnl::memory from(dense_images(images.shape(), images.layout()), onednn_engine(), images.raw());
  dnnl::memory to(dense_images(images.shape(), layout), onednn_engine(), result.raw());
  dnnl::reorder(from, to).execute(onednn_stream(), from, to);
  return result;
}

Tensor in_dense_layout(const Tensor& tensor, Layout layout) {
  if (!tensor.defined() || tensor.layout() == layout) return tensor;
  return layout == kBlockedLayout ? reordered(tensor.plain(), layout) : tensor.plain();
}

/// kCopied sums into a copy of the residual, which has the faster primitives. kRead saves that pass
/// over memory, which matters more once the output outgrows the cache.
enum class DenseResidual : uint8_t { kAbsent, kCopied, kRead };

DenseResidual residual_mode(const Tensor& residual) {
  constexpr int64_t kCacheBytes = 1 << 20;
  if (!residual.defined()) return DenseResidual::kAbsent;
  return residual.bytes() > kCacheBytes ? DenseResidual::kRead : DenseResidual::kCopied;
}

/// All that decides which primitive a call needs.
struct DenseCall {
  Shape input;
  Activation activation;
  DenseResidual residual;
  Layout layout;
  int threads;

  bool operator<(const DenseCall& other) const {
    return std::tie(input, activation, residual, layout.order, threads) <
           std::tie(other.input, other.activation, other.residual, other.layout.order,
                    other.threads);
  }
};

/// On AVX-512, oneDNN 2.6's post-ops crash or give wrong sums where a window sees only padding.
bool can_fuse(const ConvGeometry& window) {
  return window.padding < std::min(window.kernel_height, window.kernel_width);
}

dnnl::primitive_attr dense_post_ops(const DenseCall& call, const MemoryDesc& output) {
  dnnl::post_ops ops;
  using Algorithm = dnnl::algorithm;
  if (call.residual == DenseResidual::kCopied) ops.append_sum();
  if (call.residual == DenseResidual::kRead) ops.append_binary(Algorithm::binary_add, output);
  if (call.activation == Activation::kRelu) append_activation(ops, Algorithm::eltwise_relu);
  if (call.activation == Activation::kGelu) append_activation(ops, Algorithm::eltwise_gelu_erf);
  if (call.activation == Activation::kSwish) append_activation(ops, Algorithm::eltwise_swish, 1);
  dnnl::primitive_attr attributes;
  attributes.set_post_ops(ops);
  return attributes;
}

/// In memory from our allocator, so that they get huge pages as sparse weights do.
struct DenseWeights {
  explicit DenseWeights(const MemoryDesc& layout)
      : values(Tensor::empty({static_cast<int64_t>(layout.get_size() / sizeof(float))})),
        memory(layout, onednn_engine(), values.raw()) {}

  Tensor values;
  dnnl::memory memory;
};

class DenseKernel final : public PackedKernel {
 public:
  DenseKernel(const Tensor& weight, const PackSpec& spec)
      : shape_(product_shape(weight.dim(0), weight.size() / std::max<int64_t>(weight.dim(0), 1),
                             spec)),
        window_(spec.convolution.value_or(ConvGeometry{})) {
    const MemoryDesc plain = describe_filters(FormatTag::oihw);
    std::copy_n(weight.data(), weight.size(), weights_.emplace_back(plain).values.data());
    if (spec.bias.defined()) {
      bias_ = dnnl::memory(describe_f32({shape_.rows}, FormatTag::x), onednn_engine());
      std::copy_n(spec.bias.data(), shape_.rows, static_cast<float*>(bias_.get_data_handle()));
    }
  }

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    const Shape shape = output_shape(shape_, input, epilogue);
    if (element_count(shape) == 0) return Tensor::empty(shape);
    const bool has_post_ops =
        epilogue.activation != Activation::kNone || epilogue.residual.defined();
    if (has_post_ops && !can_fuse(window_)) {
      const Tensor product = apply(input, {});
      if (epilogue.residual.defined()) add_scaled(product, epilogue.residual.plain());
      return activate(product, epilogue.activation).value();
    }
    const Layout layout = layout_for(input, epilogue);
    Tensor output = empty_images(shape, layout);
    const Tensor source = in_dense_layout(input, layout);
    const Tensor residual = in_dense_layout(epilogue.residual, layout);
    const DenseCall call{
        shape_.convolution ? input.shape() : Shape{1, 1, input.rows(), shape_.columns},
        epilogue.activation, residual_mode(residual), layout, thread_count()};
    Plan& plan = plan_for(call);
    if (call.residual == DenseResidual::kCopied)
      std::memcpy(output.raw(), residual.raw(), residual.bytes());
    if (call.residual == DenseResidual::kRead)
      plan.arguments[kResidualArgument].set_data_handle(residual.raw());
    plan.arguments[DNNL_ARG_SRC].set_data_handle(source.raw());
    plan.arguments[DNNL_ARG_DST].set_data_handle(output.raw());
    plan.primitive.execute(onednn_stream(), plan.arguments);
    return output;
  }

  std::string description() const override { return "dense onednn"; }

 private:
  static constexpr size_t kMostPlans = 256;
  static constexpr int kResidualArgument = DNNL_ARG_ATTR_MULTIPLE_POST_OP(0) | DNNL_ARG_SRC_1;

  struct Plan {
    dnnl::primitive primitive;
    std::unordered_map<int, dnnl::memory> arguments;
    int64_t last_use = 0;
  };

  /// After a sparse layer the next is likely sparse too, and blocks would be one more conversion.
  Layout layout_for(const Tensor& input, const Epilogue& epilogue) const {
    static const bool prefers_blocks = prefers_blocked_images();
    const bool follows_dense = input.layout().is_plain() || input.layout() == kBlockedLayout;
    const bool fills_blocks = shape_.rows % 8 == 0 && shape_.channels() % 8 == 0;
    return prefers_blocks && shape_.convolution && epilogue.keep_layout && follows_dense &&
                   fills_blocks
               ? kBlockedLayout
               : Tensor::kPlainLayout;
  }

  Plan& plan_for(const DenseCall& call) {
    auto found = plans_.find(call);
    if (found == plans_.end()) {
      if (plans_.size() == kMostPlans) {
        plans_.erase(std::ranges::min_element(
            plans_, {}, [](const auto& entry) { return entry.second.last_use; }));
      }
      found = plans_.emplace(call, make_plan(call)).first;
    }
    found->second.last_use = ++calls_;
    return found->second;
  }

  Plan make_plan(const DenseCall& call) {
    const dnnl::primitive_desc chosen = choose_primitive(call);
    Plan plan{dnnl::primitive(chosen),
              {{DNNL_ARG_SRC, {chosen.src_desc(0), onednn_engine(), nullptr}},
               {DNNL_ARG_DST, {chosen.dst_desc(0), onednn_engine(), nullptr}},
               {DNNL_ARG_WEIGHTS, weights_as(chosen.weights_desc(0))}}};
    if (bias_) plan.arguments[DNNL_ARG_BIAS] = bias_;
    if (call.residual == DenseResidual::kRead) {
      plan.arguments[kResidualArgument] = {chosen.dst_desc(0), onednn_engine(), nullptr};
    }
    return plan;
  }

  dnnl::primitive_desc choose_primitive(const DenseCall& call) const {
    const ConvProblem problem{
        .input = dense_images(call.input, call.layout),
        .filters = describe_filters(FormatTag::any),
        .bias = bias_ ? bias_.get_desc() : MemoryDesc(),
        .output = dense_images(window_.output_shape(call.input, shape_.rows), call.layout),
        .strides = Shape(2, window_.stride),
        .padding = Shape(2, window_.padding)};
    return describe_forward(problem, dnnl::prop_kind::forward_inference,
                            dense_post_ops(call, problem.output));
  }

  MemoryDesc describe_filters(FormatTag tag) const {
    return describe_f32(
        {shape_.rows, shape_.channels(), window_.kernel_height, window_.kernel_width}, tag);
  }

  /// Plans share one copy for each layout, of which oneDNN has only a few.
  dnnl::memory weights_as(const MemoryDesc& layout) {
    for (const DenseWeights& packed : weights_) {
      if (packed.memory.get_desc() == layout) return packed.memory;
    }
    DenseWeights packed(layout);
    dnnl::memory& source = weights_[0].memory;
    dnnl::reorder(source, packed.memory).execute(onednn_stream(), source, packed.memory);
    if (plans_.empty()) weights_.clear();  // No plan reads the plain copy.
    return weights_.emplace_back(packed).memory;
  }

  ProductShape shape_;
  ConvGeometry window_;
  std::vector<DenseWeights> weights_;
  dnnl::memory bias_;
  std::map<DenseCall, Plan> plans_;
  int64_t calls_ = 0;
};

}  // namespace

Tensor blocked_to_plain(const Tensor& images) {
  return reordered(images, Tensor::kPlainLayout);
}

std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec) {
  if (spec.storage == DType::kF32) return std::make_unique<DenseKernel>(weight, spec);
  if (spec.storage == DType::kI8) return pack_dense_int8(weight, spec);
  // oneDNN has no f16 weights with f32 sums, so our own kernels run with every column kept.
  constexpr int64_t kVector = 32;
  const int64_t rows = weight.dim(0);
  Mask mask{Pattern::kVector, rows, as_matrix(weight).dim(1), kVector,
            natural_row_order(rows, kVector)};
  mask.keep.assign(mask.groups() * mask.columns, 1);
  return pack_sparse(SparseMatrix::pack(weight, mask), spec);
}

}  // namespace shflbw::cpu
