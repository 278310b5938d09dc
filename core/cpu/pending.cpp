// Link-time fallbacks for the parts of the back end that have no source file yet.
#include <stdexcept>

#include <shflbw/core/cpu/cpu_backend.h>

#define PENDING                                \
  {                                            \
    throw std::logic_error("not implemented"); \
  }
namespace shflbw::cpu {

std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix&, const PackSpec&) PENDING Tensor
    to_plain_layout(const Tensor&) PENDING
}  // namespace shflbw::cpu
