#include <exception>
#include <utility>
#include <vector>

#include <shflbw/core/device.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {

void run_jobs(std::int64_t count, const std::function<void(std::int64_t)>& job) {
  std::vector<std::exception_ptr> failures(count);
  StopCheck* const check = StopCheck::current();
#pragma omp parallel for schedule(dynamic) if (count > 1)
  for (std::int64_t index = 0; index < count; ++index) {
    StopCheck* const own = std::exchange(StopCheck::current(), check);
    try {
      set_thread_count(1);  // OpenMP forgets this at the end of the region.
      StopCheck::poll();
      job(index);
    } catch (...) {
      failures[index] = std::current_exception();
    }
    StopCheck::current() = own;
  }
  for (const std::exception_ptr& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace shflbw::prune
