#include <cstdlib>
#include <cstring>

#include <malloc.h>

#include <shflbw/core/cpu/address_space.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/kernels/block_cache.h>
#include <shflbw/kernels/memory.h>

namespace shflbw::cpu {
namespace {

void* acquire_block(int64_t bytes) {
  constexpr int64_t kLargeBlock = 2 << 20;
  void* memory = acquire_aligned(bytes);
  if (bytes < kLargeBlock || has_spare_address_space()) return memory;
  std::free(memory);
  return nullptr;
}

class CpuBackend final : public Backend {
 public:
  std::shared_ptr<void> allocate(int64_t bytes) override { return cache_.allocate(bytes); }
  void set_zero(void* memory, int64_t bytes) override {
    if (bytes > 0) std::memset(memory, 0, bytes);
  }
  void copy(const void* source, Device, void* target, Device, int64_t bytes) override {
    if (bytes > 0) std::memmove(target, source, bytes);
  }
  void synchronize() override {}

  void gemm(const Gemm& product) override { cpu::gemm(product); }
  void conv_forward(const Convolution& conv) override { cpu::conv_forward(conv); }
  void conv_backward_input(const Convolution& conv) override { cpu::conv_backward_input(conv); }
  void conv_backward_filters(const Convolution& conv) override { cpu::conv_backward_filters(conv); }

  std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec) override {
    return cpu::pack_dense(weight, spec);
  }
  std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight,
                                            const PackSpec& spec) override {
    return cpu::pack_sparse(weight, spec);
  }
  Tensor to_plain_layout(const Tensor& tensor) override {
    return tensor.layout() == kBlockedLayout ? blocked_to_plain(tensor) : panels_to_plain(tensor);
  }

  BlockCache& cache() { return cache_; }

 private:
  BlockCache cache_{acquire_block, [](void* memory) { std::free(memory); }};
};

}  // namespace

Backend& backend() {
  // Never destroyed: tensors with static or thread lifetime return their blocks at exit.
  static auto* const instance = new CpuBackend;
  return *instance;
}

void release_idle_memory() {
  static_cast<CpuBackend&>(backend()).cache().release_idle();
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

void release_large_idle_memory() {
  constexpr int64_t kLargeBytes = 32 << 20;
  if (static_cast<CpuBackend&>(backend()).cache().idle_bytes() > kLargeBytes) release_idle_memory();
}

}  // namespace shflbw::cpu
