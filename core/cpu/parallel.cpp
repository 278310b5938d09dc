#include <algorithm>

#include <omp.h>

#include <shflbw/core/cpu/parallel.h>

namespace shflbw::cpu {

void run_in_parallel(int64_t count, int64_t cost, RangeFunction run, const void* body) {
  constexpr int64_t kWorkWorthThreads = 16384;
  if (count < 2 || count * cost < kWorkWorthThreads || omp_get_max_threads() == 1) {
    if (count > 0) run(body, 0, count);
    return;
  }
  // Cheap items are split at whole cache lines.
  const int64_t granule = cost == 1 ? 64 : 1;
#pragma omp parallel
  {
    const int64_t share = round_up(ceil_div(count, omp_get_num_threads()), granule);
    const int64_t begin = omp_get_thread_num() * share;
    if (begin < count) run(body, begin, std::min(begin + share, count));
  }
}

}  // namespace shflbw::cpu
