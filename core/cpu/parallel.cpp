
#include <omp.h>

#include <shflbw/core/cpu/parallel.h>
#include <shflbw/kernels/cpu/span.h>

namespace shflbw::cpu {

void run_in_parallel(int64_t count, int64_t cost, RangeFunction run, const void* body) {
  constexpr int64_t kWorkWorthThreads = 16384;
  if (count < 2 || count * cost < kWorkWorthThreads || omp_get_max_threads() == 1) {
    if (count > 0) run(body, 0, count);
    return;
  }
  // Cheap items are split at whole cache lines.
  const int64_t grain = cost == 1 ? 64 : 1;
#pragma omp parallel
  {
    const Span own = Span{0, count}.part(omp_get_thread_num(), omp_get_num_threads(), grain);
    if (own.size() > 0) run(body, own.begin, own.end);
  }
}

}  // namespace shflbw::cpu
