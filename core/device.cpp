#include <cstdlib>

#include <omp.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/cpu/quota.h>
#include <shflbw/core/device.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/core/stopwatch.h>

#ifdef SHFLBW_WITH_CUDA
#include <shflbw/core/cuda/cuda_backend.h>
#include <shflbw/kernels/cuda/runtime.h>
#endif

namespace shflbw {

Device choose_device(std::string_view name) {
  if (name == "cpu") return Device::kCpu;
  if (name != "auto" && name != "cuda") {
    fail_input("unknown device '{}'; use auto, cpu or cuda", name);
  }
#ifdef SHFLBW_WITH_CUDA
  const std::string obstacle = cuda::why_unusable();
  if (obstacle.empty()) {
    cuda::require_supported_precision();
    return Device::kCuda;
  }
#else
  const std::string obstacle = "this build has no CUDA back end (configure with -DSHFLBW_CUDA=ON)";
#endif
  if (name == "cuda") fail_input("{}; use the device cpu or auto", obstacle);
  return Device::kCpu;
}

Backend& backend(Device device) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::backend();
#endif
  require(device == Device::kCpu, "this build has no CUDA back end");
  return cpu::backend();
}

std::string describe_device(Device device) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::describe_device();
#endif
  return std::string(to_string(device));
}

bool has_bf16_tensor_cores([[maybe_unused]] Device device) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::has_bf16_tensor_cores();
#endif
  return false;
}

double seconds_on([[maybe_unused]] Device device, const std::function<void()>& work) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::seconds_on_stream(work);
#endif
  const Stopwatch watch;
  work();
  return watch.seconds();
}

std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(Device device,
                                                                const SparseMatrix& weight,
                                                                const PackSpec& spec) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return cuda::pack_sparse_variants(weight, spec);
#endif
  std::vector<std::unique_ptr<PackedKernel>> kernels;
  kernels.push_back(backend(device).pack_sparse(weight, spec));
  return kernels;
}

void set_thread_count(int threads) {
  require(threads >= 0, "the thread count cannot be {}", threads);
  // OpenMP's own default honours the affinity mask and OMP_NUM_THREADS, but no quota.
  static const int default_threads =
      std::getenv("OMP_NUM_THREADS") != nullptr
          ? omp_get_max_threads()
          : cpu::fair_thread_count(omp_get_max_threads(), cpu::cpu_quota());
  omp_set_num_threads(threads > 0 ? threads : default_threads);
}

int thread_count() {
  return omp_get_max_threads();
}

}  // namespace shflbw
