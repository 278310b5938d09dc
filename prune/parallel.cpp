#include <exception>
#include <vector>

#include <shflbw/core/device.h>
#include <shflbw/prune/parallel.h>

namespace shflbw::prune {

void run_jobs(std::int64_t count, const std::function<void(std::int64_t)>& job) {
  std::vector<std::exception_ptr> failures(count);
#pragma omp parallel for schedule(dynamic) if (count > 1)
  for (std::int64_t index = 0; index < count; ++index) {
    try {
      set_thread_count(1);  // OpenMP forgets this at the end of the region.
      job(index);
    } catch (...) {
      failures[index] = std::current_exception();
    }
  }
  for (const std::exception_ptr& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace shflbw::prune
