#include <algorithm>
#include <cstring>
#include <list>

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/annotations.h>
#include <shflbw/core/cuda/blas.h>
#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/kernels/block_cache.h>
#include <shflbw/kernels/cuda/product.h>
#include <shflbw/kernels/cuda/runtime.h>

namespace shflbw::cuda {
namespace {

void* acquire_device_block(int64_t bytes) {
  stream();  // Memory belongs to the calling thread's GPU.
  void* memory = nullptr;
  const cudaError_t status = cudaMalloc(&memory, bytes);
  if (status == cudaErrorMemoryAllocation) {
    static_cast<void>(cudaGetLastError());
    return nullptr;
  }
  check(status, "cudaMalloc");
  return memory;
}

void release_device_block(void* memory) {
  check(cudaStreamSynchronize(stream()), "work on the GPU");
  check(cudaFree(memory), "cudaFree");
}

/// Uploads through pinned buffers, so that the host goes on while the GPU is still busy. Small
/// uploads share a buffer. It waits only once it is a gibibyte ahead of the GPU.
class Uploader {
 public:
  void upload(const char* source, char* target, int64_t bytes) {
    const std::lock_guard lock(mutex_);
    for (int64_t done = 0; done < bytes; done += kBufferBytes) {
      const int64_t part = std::min(kBufferBytes, bytes - done);
      if (buffers_.empty() || used_ + part > kBufferBytes) open_buffer();
      const Buffer& buffer = buffers_.back();
      char* staged = static_cast<char*>(buffer.memory) + used_;
      used_ += round_up(part, kAlignment);
      std::memcpy(staged, source + done, part);
      check(cudaMemcpyAsync(target + done, staged, part, cudaMemcpyHostToDevice, stream()),
            "copying to the GPU");
      buffer.sent.record();
    }
  }

 private:
  static constexpr int64_t kBufferBytes = 4 << 20;
  static constexpr size_t kMostBuffers = 256;
  static constexpr int64_t kAlignment = 256;

  struct Buffer {
    void* memory = nullptr;
    Event sent{cudaEventDisableTiming};
  };

  void open_buffer() {
    if (buffers_.size() == kMostBuffers) buffers_.front().sent.wait();
    if (!buffers_.empty() && buffers_.front().sent.is_done()) {
      buffers_.splice(buffers_.end(), buffers_, buffers_.begin());
    } else {
      void* memory = nullptr;
      check(cudaHostAlloc(&memory, kBufferBytes, cudaHostAllocPortable), "cudaHostAlloc");
      buffers_.emplace_back().memory = memory;
    }
    used_ = 0;
  }

  std::mutex mutex_;
  /// The oldest first. The last is being filled, and has `used_` bytes.
  std::list<Buffer> buffers_;
  int64_t used_ = 0;
};

class CudaBackend final : public Backend {
 public:
  std::shared_ptr<void> allocate(int64_t bytes) override {
    std::shared_ptr<void> memory = cache_.allocate(bytes);
    annotate_allocation(memory.get(), bytes);
    return memory;
  }

  void set_zero(void* memory, int64_t bytes) override {
    if (bytes > 0) check(cudaMemsetAsync(memory, 0, bytes, stream()), "cudaMemsetAsync");
  }

  void copy(const void* source, Device from, void* target, Device to, int64_t bytes) override {
    if (bytes == 0 || source == target) return;
    if (from == Device::kCpu) {
      uploader_.upload(static_cast<const char*>(source), static_cast<char*>(target), bytes);
      return;
    }
    const auto kind = to == Device::kCpu ? cudaMemcpyDeviceToHost : cudaMemcpyDeviceToDevice;
    check(cudaMemcpyAsync(target, source, bytes, kind, stream()), "copying from the GPU");
    if (to == Device::kCpu) synchronize();
  }

  void synchronize() override { check(cudaStreamSynchronize(stream()), "work on the GPU"); }

  void gemm(const Gemm& product) override { cuda::gemm(product); }
  void conv_forward(const Convolution& conv) override { cuda::conv_forward(conv); }
  void conv_backward_input(const Convolution& conv) override { cuda::conv_backward_input(conv); }
  void conv_backward_filters(const Convolution& conv) override {
    cuda::conv_backward_filters(conv);
  }

  std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec) override {
    return cuda::pack_dense(weight, spec);
  }
  std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight,
                                            const PackSpec& spec) override {
    return cuda::pack_sparse(weight, spec);
  }
  Tensor to_plain_layout(const Tensor& tensor) override { return to_layout(tensor, {}); }

 private:
  /// Freeing a block waits for the GPU, so none is freed until its memory has run out.
  BlockCache cache_{acquire_device_block, release_device_block, INT64_MAX / 2};
  Uploader uploader_;
};

}  // namespace

Backend& backend() {
  // Never destroyed: at exit the CUDA runtime may be gone before the last tensor.
  static auto* const instance = new CudaBackend;
  return *instance;
}

std::string why_unusable() {
  int count = 0;
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status != cudaSuccess) static_cast<void>(cudaGetLastError());
  if (status == cudaErrorInsufficientDriver || status == cudaErrorStubLibrary) {
    return fmt::format("there is no NVIDIA driver, or it is too old for CUDA {}",
                       CUDART_VERSION / 1000);
  }
  if (status == cudaErrorNoDevice || (status == cudaSuccess && count == 0)) {
    return "no GPU is visible (see nvidia-smi and CUDA_VISIBLE_DEVICES)";
  }
  if (status != cudaSuccess)
    return fmt::format("CUDA cannot start: {}", cudaGetErrorString(status));
  try {
    const int architecture = device_architecture();
    if (architecture < 70) return describe_device() + " has no tensor cores, which begin at sm_70";
    if (kernel_architecture() < 70) {
      return fmt::format(
          "this build has no code for {} (configure with -DCMAKE_CUDA_ARCHITECTURES={})",
          describe_device(), architecture);
    }
  } catch (const std::runtime_error& error) {
    // Such as a GPU that is full, or that another process holds exclusively.
    return fmt::format("the GPU cannot be used: {}", error.what());
  }
  return "";
}

std::string describe_device() {
  stream();
  int index = 0;
  check(cudaGetDevice(&index), "cudaGetDevice");
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, index), "cudaGetDeviceProperties");
  return fmt::format("{} (sm_{})", std::string(properties.name), device_architecture());
}

bool has_bf16_tensor_cores() {
  return kernel_architecture() >= 80;
}

void require_supported_precision() {
  const GpuPrecision& precision = gpu_precision();
  require(precision.evaluation == DType::kF16 || precision.evaluation == DType::kBF16,
          "a GPU evaluates in f16 or bf16, not {}", to_string(precision.evaluation));
  const bool wants_bf16 =
      precision.evaluation == DType::kBF16 || precision.training == GpuPrecision::Training::kBF16;
  if (wants_bf16 && !has_bf16_tensor_cores()) {
    fail_input(
        "bf16 needs sm_80 or later, and {} runs code for sm_{}; train in f32 and evaluate in f16",
        describe_device(), kernel_architecture());
  }
}

}  // namespace shflbw::cuda
