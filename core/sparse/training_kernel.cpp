#include <numeric>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/cpu_kernel.h>
#include <shflbw/kernels/cpu/training/backward_product.h>

namespace shflbw::cpu {
namespace {

/// The forward pass is the evaluation kernel itself, whose values the optimizer updates in place.
class SparseTrainingKernel final : public TrainingKernel {
 public:
  SparseTrainingKernel(Shape shape, const SparseMatrix& weight,
                       const std::optional<ConvGeometry>& convolution)
      : shape_(std::move(shape)),
        kernel_(weight.view(), weight.values, DType::kF32,
                pack_options({.convolution = convolution})) {}

  Tensor values() const override {
    return Tensor::sharing(kernel_.matrix().values(), {kernel_.matrix().value_count()});
  }

  Tensor kept_of(const Tensor& whole) const override {
    require(whole.size() == element_count(shape_), "a tensor of shape {} does not fit weight {}",
            whole.shape(), shape_);
    Tensor kept = Tensor::zeros_like(values());
    for_each_value([to = kept.data(), from = whole.data()](int64_t value, int64_t entry) {
      to[value] = from[entry];
    });
    return kept;
  }

  Tensor whole_of(const Tensor& kept) const override {
    require_like_values(kept);
    Tensor whole = Tensor::zeros(shape_);
    for_each_value([to = whole.data(), from = kept.data()](int64_t value, int64_t entry) {
      to[entry] = from[value];
    });
    return whole;
  }

  Tensor forward(const Tensor& input, const Tensor& bias, const Epilogue& epilogue) override {
    require(!bias.defined() || bias.size() == shape_[0], "bias {} does not fit weight {}",
            bias.shape(), shape_);
    kernel_.matrix().set_bias(std::span(bias.data(), bias.size()));
    return multiply(kernel_, input, epilogue);
  }

  void backward(const ProductGradients& gradients) override {
    const auto& [values_grad, adds_to_values_grad] = gradients.values_grad;
    const Tensor& like_input =
        values_grad.defined() ? gradients.input : gradients.input_grad.tensor;
    if (!like_input.defined()) return;
    const Shape output = kernel_.shape().output_shape(like_input.shape());
    if (values_grad.defined()) require_like_values(values_grad);
    if (element_count(output) > 0 && like_input.size() > 0) {
      const Activations input{like_input.data(), like_input.shape()};
      multiply_backward(kernel_,
                        {input,
                         gradients.output_grad,
                         gradients.output_stride,
                         {gradients.input_grad.tensor.data(), gradients.input_grad.accumulate},
                         {values_grad.data(), adds_to_values_grad}},
                        thread_context());
    } else if (values_grad.defined() && !adds_to_values_grad) {
      std::fill_n(values_grad.data(), values_grad.size(), 0.F);
    }
  }

 private:
  void require_like_values(const Tensor& kept) const {
    require(kept.size() == values().size(), "{} values do not fit a weight that keeps {}",
            kept.size(), values().size());
  }

  /// Calls visit(its index among the values, its index in the whole weight) for each kept value.
  template <class Visit>
  void for_each_value(const Visit& visit) const {
    const StripMatrix& weight = kernel_.matrix();
    const Context context = thread_context();
    const int parts = context.threads_for(weight.value_count());
    const int64_t width = kernel_.simd().panel_width();
    const int64_t plane_rows = weight.plane_rows();
    for (int64_t block = 0; block < std::ssize(weight.blocks()); ++block) {
      const std::vector<int32_t> columns = weight.columns_of_slots(block);
      context.run_parts(parts, [&](int part) {
        for (const Slice& slice : weight.slices(block, weight.balanced_part(part, parts))) {
          const int64_t start = static_cast<const float*>(slice.values) -
                                static_cast<const float*>(weight.values().get());
          for (int64_t row = 0; row < slice.rows; ++row) {
            const int64_t value = start + row / plane_rows * slice.plane_size + row % plane_rows;
            const int64_t entry = slice.row_offsets[row] / width * weight.shape().columns;
            for (int64_t i = 0; i < slice.count; ++i)
              visit(value + i * plane_rows, entry + columns[slice.slots[i]]);
          }
        }
      });
    }
  }

  Shape shape_;
  FloatWeight kernel_;
};

}  // namespace

std::unique_ptr<TrainingKernel> pack_for_training(const Tensor& weight, const Mask& mask,
                                                  const std::optional<ConvGeometry>& convolution) {
  return std::make_unique<SparseTrainingKernel>(weight.shape(), SparseMatrix::pack(weight, mask),
                                                convolution);
}

bool pays_to_train_sparse(const Mask& mask) {
  if (!has_sparse_kernel(mask.pattern)) return false;
  // The time as a share of the dense products', fitted to bench/training_peers.cpp on AVX-512,
  // where narrow strips and transposing cost most.
  const int64_t padded = round_up(mask.vector, 8);
  const auto strip_rows = static_cast<double>(std::gcd(padded, 32));
  const double multiplying = (1 - mask.sparsity()) * static_cast<double>(padded) /
                             static_cast<double>(mask.vector) * (1 + 4 / strip_rows);
  const double transposing =
      10 / static_cast<double>(mask.rows) + 10 / static_cast<double>(mask.columns);
  return multiplying + transposing < 1;
}

}  // namespace shflbw::cpu
