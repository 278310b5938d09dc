#include <cstdlib>
#include <cstring>

#include <malloc.h>
#include <sys/mman.h>

#include <shflbw/core/block_cache.h>
#include <shflbw/core/cpu/address_space.h>
#include <shflbw/core/cpu/cpu_backend.h>

namespace shflbw::cpu {
namespace {

// Large blocks ask for huge pages: streaming weights and activations through 4 KiB pages is bound
// by address translation, most of all in a virtual machine.
void* acquire_block(int64_t bytes) {
  constexpr size_t kCacheLine = 64;
  constexpr int64_t kHugePage = 2 << 20;
  if (bytes < kHugePage) return std::aligned_alloc(kCacheLine, bytes);
  void* memory = nullptr;
  if (posix_memalign(&memory, kHugePage, bytes) != 0) return nullptr;
  if (!has_spare_address_space()) {
    std::free(memory);
    return nullptr;
  }
#ifdef MADV_HUGEPAGE
  madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return memory;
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
    return spec.storage == DType::kI8 ? pack_int8(weight, spec) : cpu::pack_dense(weight, spec);
  }
  std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight,
                                            const PackSpec& spec) override {
    return spec.storage == DType::kI8 ? pack_int8(weight, spec) : cpu::pack_sparse(weight, spec);
  }
  Tensor to_plain_layout(const Tensor& tensor) override {
    if (is_in_bytes(tensor)) return bytes_to_plain(tensor);
    return tensor.layout() == kBlockedLayout ? blocked_to_plain(tensor) : panels_to_plain(tensor);
  }

  void release_idle() { cache_.release_idle(); }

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
  static_cast<CpuBackend&>(backend()).release_idle();
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

}  // namespace shflbw::cpu
