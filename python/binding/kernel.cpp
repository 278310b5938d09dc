#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/cpu_kernel.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

/// A sparse CPU kernel that threads may run at once.
class SharedKernel {
 public:
  /// With a balance, which may be empty, it is int8 if the weight fits that.
  SharedKernel(const Array& weight, const Mask& mask, const std::optional<Array>& bias,
               const Window& window, const std::optional<Balance>& int8_balance) {
    const SparseMatrix matrix = SparseMatrix::pack(borrow(weight), mask);
    PackSpec spec{borrow(bias), geometry_of(window)};
    if (int8_balance && cpu::fits_int8(matrix.values, matrix.columns)) {
      spec.storage = DType::kI8;
      spec.tuning.input = *int8_balance;
    }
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

  std::string description() const { return "sparse " + weight_->description(); }

 private:
  std::unique_ptr<const cpu::PackedWeight> weight_;
};

}  // namespace

void bind_kernel(nb::module_& module) {
  nb::class_<SharedKernel>(module, "Kernel")
      .def(nb::init<const Array&, const Mask&, const std::optional<Array>&, const Window&,
                    const std::optional<Balance>&>(),
           nb::arg("weight"), nb::arg("mask"), nb::arg("bias").none(), nb::arg("window").none(),
           nb::arg("int8_balance").none())
      .def("apply", &SharedKernel::apply, WithoutGil())
      .def_prop_ro("description", &SharedKernel::description);
}

}  // namespace shflbw::python
