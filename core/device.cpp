#include <omp.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/device.h>

namespace shflbw {

Device choose_device(std::string_view name) {
  if (name == "auto" || name == "cpu") return Device::kCpu;
  if (name == "cuda") fail_input("this build has no CUDA back end; use the device cpu or auto");
  fail_input("unknown device '{}'; use auto, cpu or cuda", name);
}

Backend& backend(Device device) {
  require(device == Device::kCpu, "this build has no CUDA back end");
  return cpu::backend();
}

void set_thread_count(int threads) {
  require(threads >= 0, "the thread count cannot be {}", threads);
  // OpenMP's own default honours both the affinity mask and OMP_NUM_THREADS.
  static const int default_threads = omp_get_max_threads();
  omp_set_num_threads(threads > 0 ? threads : default_threads);
}

int thread_count() {
  return omp_get_max_threads();
}

}  // namespace shflbw
