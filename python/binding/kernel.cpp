#include <utility>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/cpu_kernel.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

/// A CPU kernel that threads may run at once.
class SharedKernel {
 public:
  /// With a balance, which may be empty, it is int8 if the weight fits that. Without a mask it
  /// must.
  SharedKernel(const Array& weight, const Mask* mask, const std::optional<Array>& bias,
               const Window& window, const std::optional<Balance>& int8_balance)
      : kind_(mask != nullptr ? "sparse " : "dense ") {
    PackSpec spec{borrow(bias), geometry_of(window)};
    spec.tuning.input = int8_balance.value_or(Balance());
    if (mask == nullptr) {
      spec.storage = DType::kI8;
      weight_ = cpu::pack_dense_weight(borrow(weight), spec);
      return;
    }
    const SparseMatrix matrix = SparseMatrix::pack(borrow(weight), *mask);
    if (int8_balance && cpu::fits_int8(matrix.values, matrix.columns)) spec.storage = DType::kI8;
    weight_ = cpu::pack_weight(matrix, spec);
  }
  /// The engine's cache holds the memory of the largest outputs.
  ~SharedKernel() { cpu::release_large_idle_memory(); }
  SharedKernel(const SharedKernel&) = delete;
  SharedKernel& operator=(const SharedKernel&) = delete;

  Tensor apply(const Array& input, bool channels_first, int threads) const {
    set_thread_count(threads);
    return channels_first ? cpu::multiply_channels_first(*weight_, borrow(input))
                          : cpu::multiply(*weight_, borrow(input), {});
  }

  /// A linear layer's `apply`, or nothing for an input that is empty or of another width.
  std::optional<Tensor> apply_if_fitting(const Array& input, int threads) const {
    const bool fits = input.ndim() > 0 && input.size() > 0 &&
                      std::cmp_equal(input.shape(input.ndim() - 1), weight_->shape().channels());
    return fits ? std::optional(apply(input, false, threads)) : std::nullopt;
  }

  std::string description() const { return kind_ + weight_->description(); }

 private:
  std::string kind_;
  std::unique_ptr<const cpu::PackedWeight> weight_;
};

}  // namespace

void bind_kernel(nb::module_& module) {
  nb::class_<SharedKernel>(module, "Kernel")
      .def(nb::init<const Array&, const Mask*, const std::optional<Array>&, const Window&,
                    const std::optional<Balance>&>(),
           nb::arg("weight"), nb::arg("mask").none(), nb::arg("bias").none(),
           nb::arg("window").none(), nb::arg("int8_balance").none())
      .def("apply", &SharedKernel::apply, WithoutGil())
      .def("apply_if_fitting", &SharedKernel::apply_if_fitting, WithoutGil())
      .def_prop_ro("description", &SharedKernel::description);
  module.def("release_idle_memory", cpu::release_idle_memory);
}

}  // namespace shflbw::python
