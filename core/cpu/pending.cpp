// Link-time fallbacks for the parts of the back end that have no source file yet.
#include <stdexcept>

#include <shflbw/core/cpu/cpu_backend.h>

#define PENDING                                \
  {                                            \
    throw std::logic_error("not implemented"); \
  }
namespace shflbw::cpu {
void conv_forward(const Convolution&) PENDING void conv_backward_input(const Convolution&) PENDING
    void conv_backward_filters(const Convolution&) PENDING

    std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix&, const PackSpec&) PENDING Tensor
    to_plain_layout(const Tensor&) PENDING
}  // namespace shflbw::cpu
