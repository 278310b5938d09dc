#include <mutex>

#include <shflbw/core/backend.h>
#include <shflbw/core/sparse/byte_weights.h>
#include <shflbw/core/sparse/cpu/channels_first.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

/// A sparse CPU kernel that threads may share: they take turns.
class SharedKernel {
 public:
  SharedKernel(const Array& weight, const Mask& mask, const std::optional<Array>& bias,
               const Window& window, bool in_int8) {
    const SparseMatrix matrix = SparseMatrix::pack(borrow(weight), mask);
    if (in_int8 && fits_int8(matrix.values, matrix.columns)) storage_ = DType::kI8;
    kernel_ =
        backend(Device::kCpu).pack_sparse(matrix, {borrow(bias), geometry_of(window), storage_});
  }

  Tensor apply(const Array& input, bool channels_first, int threads) {
    const std::lock_guard lock(mutex_);
    set_thread_count(threads);
    if (channels_first) return cpu::apply_channels_first(*kernel_, storage_, borrow(input));
    return kernel_->apply(borrow(input), {});
  }

  std::string description() const { return kernel_->description(); }

 private:
  DType storage_ = DType::kF32;
  std::unique_ptr<PackedKernel> kernel_;
  std::mutex mutex_;
};

}  // namespace

void bind_kernel(nb::module_& module) {
  nb::class_<SharedKernel>(module, "Kernel")
      .def(nb::init<const Array&, const Mask&, const std::optional<Array>&, const Window&, bool>(),
           nb::arg("weight"), nb::arg("mask"), nb::arg("bias").none(), nb::arg("window").none(),
           nb::arg("in_int8"))
      .def("apply", &SharedKernel::apply, WithoutGil())
      .def_prop_ro("description", &SharedKernel::description);
}

}  // namespace shflbw::python
