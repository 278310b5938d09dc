// Takes the place of the CPU back end's dense half, so that the sparse kernels link for an
// architecture whose oneDNN is not installed, and into a program small enough for an emulator.

#include <stdexcept>

#include <shflbw/core/cpu/cpu_backend.h>

namespace shflbw::cpu {
namespace {

[[noreturn]] void fail_without_onednn() {
  throw std::logic_error("this program has only the sparse kernels");
}

}  // namespace

void gemm(const Gemm& /*product*/) {
  fail_without_onednn();
}
void conv_forward(const Convolution& /*conv*/) {
  fail_without_onednn();
}
void conv_backward_input(const Convolution& /*conv*/) {
  fail_without_onednn();
}
void conv_backward_filters(const Convolution& /*conv*/) {
  fail_without_onednn();
}
std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec) {
  if (spec.storage == DType::kI8) return pack_dense_int8(weight, spec);
  fail_without_onednn();
}
Tensor blocked_to_plain(const Tensor& /*images*/) {
  fail_without_onednn();
}

}  // namespace shflbw::cpu
